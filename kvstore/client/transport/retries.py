"""Retrying reads and writes. Each request is sent again until its outcome is known.

A node that answers "unavailable" speaks only of that one send. Once any send has gone unanswered,
the write is *in doubt*. From then on it keeps its identity, so the cluster applies it only once,
and only the outcome that its range has stored can say that it was not applied.
"""

import asyncio
from collections.abc import Callable
from random import Random
from typing import Any

from kvstore import errors
from kvstore.client.transport.connection import Connection, NoResponse
from kvstore.client.transport.pool import Pool
from kvstore.protocol.keyspace import USER
from kvstore.v1.kv_pb2 import Request, Response
from txn.plan import anchor_of
from txn.store.outcomes import NONCE_BYTES
from txn.v1.data_pb2 import Failure, Outcome, Write

_ERRORS: dict[int, type[errors.Error]] = {
    Failure.CONFLICT: errors.Conflict,
    Failure.CONDITION_FAILED: errors.ConditionFailed,
    Failure.INVALID_REQUEST: errors.InvalidRequest,
    Failure.UNAVAILABLE: errors.Unavailable,
    Failure.HISTORY_EXPIRED: errors.HistoryExpired,
    Failure.IDENTITY_EXPIRED: errors.Unavailable,
    Failure.WITHDRAWN: errors.Unavailable,
    Failure.STORAGE_FULL: errors.StorageFull,
    Failure.PERMISSION_DENIED: errors.PermissionDenied,
}
_TRANSIENT = Failure.UNAVAILABLE, Failure.IDENTITY_EXPIRED
_LEAST_USEFUL_SECONDS = 0.03
_WATCH_SECONDS = 3
"""Enough for a failover."""


def error_of(failure: Failure) -> errors.Error:
    error = _ERRORS.get(failure.code, errors.Error)(failure.message, failure.key or None)
    if failure.space:
        error.key, error.record = None, failure.space + failure.key
    return error


def backoff(random: Random, failures: int) -> float:
    return random.uniform(0, min(0.1, 0.001 * 2 ** min(failures, 10)))


class InDoubt(Exception):
    """A write's deadline has passed. It may have carried the calls of several callers."""

    def __init__(self, message: str, write: Write) -> None:
        super().__init__(message)
        self.write = write


class _Sends:
    """What has become of one request's sends so far."""

    __slots__ = ("deadline", "failures", "in_doubt", "last", "problem")

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self.in_doubt = False
        self.last: Connection | None = None
        self.problem = ""
        self.failures = 0


class Retries:
    def __init__(self, pool: Pool[Any], random: Random, is_closed: Callable[[], bool]) -> None:
        self.pool = pool
        self._random = random
        self._is_closed = is_closed
        self.ahead_of_writes: set[asyncio.Task[None]] = set()
        """Watches that are starting. A write waits for them, so that they do not miss it."""

    async def read(self, key: bytes, request: Request, deadline: float) -> Response:
        sends, key = _Sends(deadline), (request.space or USER) + key
        while connection := self.pool.pick(key, sends.last) or await self._await_node(key, sends):
            response = await connection.send(request, deadline)
            if isinstance(response, Response):
                if not response.HasField("failure"):
                    return response
                if response.failure.code != Failure.UNAVAILABLE:
                    raise error_of(response.failure)
            if not await self._back_off(sends, connection, response):
                break
        raise errors.Unavailable(sends.problem)

    async def write(self, request: Request, deadline: float, fail_fast: bool) -> Outcome:
        """With `fail_fast`, it gives up at the first failure that surely had no effect."""
        outcome = await self._retry_write(request, request.commit, _Sends(deadline), fail_fast)
        if not outcome.version:
            raise error_of(outcome.failure)
        return outcome

    async def resolve(self, write: Write, deadline: float) -> Outcome:
        request, sends = Request(resolve=write), _Sends(deadline)
        sends.in_doubt = True
        return await self._retry_write(request, request.resolve, sends)

    async def _retry_write(
        self, request: Request, write: Write, sends: _Sends, fail_fast: bool = False
    ) -> Outcome:
        key = anchor_of(write) if write.prefixed else USER + anchor_of(write)
        if self.ahead_of_writes:
            await self._let_watches_start(key, sends)
        while connection := self.pool.pick(key, sends.last) or await self._await_node(key, sends):
            if not sends.in_doubt:
                write.issued_at = self.pool.target.time_at(self.pool.now())
                write.nonce = self._random.randbytes(NONCE_BYTES)
            response = await connection.send(request, sends.deadline)
            if response is NoResponse.LOST:
                sends.in_doubt = True
            elif isinstance(response, Response):
                if response.HasField("outcome"):
                    if response.outcome.failure.code != Failure.IDENTITY_EXPIRED:
                        return response.outcome
                    if request.HasField("resolve"):
                        raise errors.OutcomeUnknown(
                            "the write is too old to be remembered; read its keys to find out"
                        )
                    # A node of the first release answers so even if it has sent a copy before.
                    sends.in_doubt = True
                    response = Response(failure=response.outcome.failure)
                code = response.failure.code
                sends.in_doubt |= code == Failure.OUTCOME_UNKNOWN
                if sends.in_doubt and code == Failure.STORAGE_FULL and request.HasField("commit"):
                    return await self._withdraw(write, sends, response.failure)
                if not (sends.in_doubt or (code in _TRANSIENT and not fail_fast)):
                    raise error_of(response.failure)
            if write.age == 0:
                write.age = write.issued_at  # it keeps its place in line under a new identity
            if not await self._back_off(sends, connection, response):
                break
        if sends.in_doubt:
            message = f"{sends.problem}; the write may or may not have been applied"
            raise InDoubt(message, write)
        raise errors.Unavailable(f"{sends.problem}; nothing was written")

    async def _withdraw(self, write: Write, sends: _Sends, refusal: Failure) -> Outcome:
        """A full range refuses every resend unread, but can still say what became of the first."""
        request = Request(resolve=write)
        outcome = await self._retry_write(request, request.resolve, sends)
        return Outcome(failure=refusal) if outcome.failure.code == Failure.WITHDRAWN else outcome

    async def _let_watches_start(self, key: bytes, sends: _Sends) -> None:
        """A watch that is slow to start fails, so that a dead range stops no write to others."""
        starting = [*self.ahead_of_writes]
        if not self.pool.pick(key):
            await self._await_node(key, sends)
        seconds = min((sends.deadline - self.pool.now()) / 2, _WATCH_SECONDS)
        _, late = await asyncio.wait(starting, timeout=seconds)
        for task in late:
            task.cancel()

    async def _await_node(self, key: bytes, sends: _Sends) -> Connection | None:
        while not self._is_closed() and (left := sends.deadline - self.pool.now()) > 0:
            await self.pool.wait_for_topology(min(left, 0.1))
            if connection := self.pool.pick(key):
                return connection
            if (denial := self.pool.denial) and not sends.in_doubt:
                raise errors.PermissionDenied(denial)
        sends.problem = self.pool.denial or self.pool.why_no_answer
        return None

    async def _back_off(
        self, sends: _Sends, connection: Connection, response: Response | NoResponse
    ) -> bool:
        """Note why a send failed, and pause. False if there is no time for another."""
        sends.last = connection
        sends.failures += 1
        if isinstance(response, Response):
            sends.problem = response.failure.message
        elif trouble := str(connection.last_error or ""):
            sends.problem = f"cannot talk to the node at {connection.address}: {trouble}"
        elif not sends.problem:
            sends.problem = f"the node at {connection.address} did not answer in time"
        pause = backoff(self._random, sends.failures)
        if self._is_closed() or sends.deadline - self.pool.now() < pause + _LEAST_USEFUL_SECONDS:
            return False
        await self.pool.sleep(pause)
        return True
