"""The errors that users see. Each says whether anything was applied."""

from collections.abc import Callable
from typing import Any


class Error(Exception):
    """The base of all errors that kvstore raises."""

    def __init__(self, message: str, key: bytes | None = None) -> None:
        super().__init__(message)
        self.key = key
        """The key that the error is about, if it is about one."""
        self.record = b""
        """Set instead of `key` if the error is about one of the store's own keys."""


class Conflict(Error):
    """Not applied: something the transaction read has changed. Run it again."""


class ConditionFailed(Error):
    """Not applied: a check, a version, a minimum or a fence did not hold."""


class InvalidRequest(Error):
    """Not applied: the request is malformed or past a limit."""


class Unavailable(Error):
    """Not applied: no node or no leader could be reached in time."""


class StorageFull(Error):
    """Not applied: a disk is full. Reads go on."""


class PermissionDenied(Error):
    """Not applied: the caller lacks the right."""


class HistoryExpired(Error):
    """Not applied: the version asked for is older than the cluster's `history`."""


class OutcomeUnknown(Error):
    """The deadline passed with a write in flight. It may or may not have been applied."""

    def __init__(self, message: str, resolver: Callable[[float | None], Any] | None = None) -> None:
        super().__init__(message)
        self._resolver = resolver

    def __reduce__(self) -> tuple[Any, ...]:
        """It can cross to another process, as in a pool, but only this one can resolve it."""
        return type(self), self.args, {**vars(self), "_resolver": None}

    def __copy__(self) -> "OutcomeUnknown":
        return type(self)(str(self), self._resolver)

    def resolve(self, *, timeout: float | None = None) -> Any:
        """True if the write was applied. False if it was not, and then it never will be.

        Await the result if the error came from the asyncio client.
        """
        if self._resolver is None:
            raise OutcomeUnknown(f"{self}; only the process that sent the write can resolve it")
        return self._resolver(timeout)


TRANSIENT = (Unavailable, OutcomeUnknown, StorageFull)
"""The store's own troubles, which a loop that runs for ever waits out."""


class NodeError(Error):
    """A node cannot start or cannot go on. The message names the cause and the remedy."""


class NodeRemoved(NodeError):
    """An operator has taken the node out of its cluster."""


class ConfigError(NodeError):
    """The configuration is wrong."""
