"""What travels with a request through the cluster."""

import asyncio
from dataclasses import dataclass


@dataclass(slots=True)
class RequestContext:
    """One sending of a request, on its way through the cluster."""

    deadline: float
    """On the event loop's clock. After it, nobody waits for a leader or a lock any more."""
    in_doubt: bool = False
    """Something was proposed on its behalf, and nobody has learned what became of it."""

    @staticmethod
    def lasting(seconds: float) -> "RequestContext":
        return RequestContext(asyncio.get_running_loop().time() + seconds)

    @property
    def seconds_left(self) -> float:
        return self.deadline - asyncio.get_running_loop().time()
