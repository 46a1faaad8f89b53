"""Cuts an attempt or a wait short when the saga is cancelled or its deadline passes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from kvstore.saga.worker.claimed_record import ClaimedRecord
from txn.clock import SECOND


class Interrupted(Exception):
    """The saga may have to be compensated. Its stored record says whether it does."""


class Interrupts:
    def __init__(self, claimed: ClaimedRecord) -> None:
        self._claimed = claimed
        self._is_pending = False
        self._timeout: asyncio.Timeout | None = None

    def interrupt(self) -> None:
        """Interrupts the block that is running under `allowed`, or else the next one."""
        self._is_pending = True
        if self._timeout is not None and not self._timeout.expired():
            self._timeout.reschedule(0)

    @asynccontextmanager
    async def allowed(self) -> AsyncIterator[None]:
        """The block may end in `Interrupted`, but only if the saga can be compensated."""
        if not self._claimed.transitions().compensation.is_possible:
            yield
            return
        record, seconds = self._claimed.record, None
        if self._is_pending:
            seconds = 0.0
        elif record.deadline_ns:
            deadline = record.started_at + record.deadline_ns
            seconds = (deadline - self._claimed.now()) / SECOND + 0.005
        try:
            async with asyncio.timeout(seconds) as timeout:
                self._timeout = timeout
                yield
        except TimeoutError:
            if not timeout.expired():
                raise
            self._is_pending = False
            raise Interrupted from None
        finally:
            self._timeout = None
