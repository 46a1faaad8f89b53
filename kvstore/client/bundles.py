"""Plain calls about one key travel in bundles: one request for all that go to the same range.

The whole path through the cluster is then paid once a bundle. The calls stay independent. One that
needs more than the bundle offers (its key is locked or has moved, its addition fails) is skipped,
and its caller sends it again as a request of its own.
"""

import asyncio
import copy

from kvstore.client.session import InDoubt, Session
from kvstore.v1.kv_pb2 import Request
from txn import limits
from txn.v1.data_pb2 import Bundle

_MAX_BYTES = 256 << 10

Answer = tuple[int, bytes] | None
"""A version with the value read or the sum. Version zero is an absent key. None is "skipped"."""


class _Gathering:
    __slots__ = ("actions", "callers", "deadline", "gate", "keys", "room", "values")

    def __init__(self, gate: asyncio.Future[int], deadline: float) -> None:
        self.gate = gate
        self.deadline = deadline
        self.keys: list[bytes] = []
        self.values: list[bytes] = []
        self.actions: list[Bundle.Action] = []
        self.callers: list[asyncio.Future[Answer]] = []
        self.room = _MAX_BYTES


class Bundles:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._open: dict[tuple[int, bool, float | None], _Gathering] = {}
        """By range, whether it writes, and timeout."""
        self._tasks: set[asyncio.Task[None]] = set()

    def read(self, key: bytes, timeout: float | None) -> asyncio.Future[Answer]:
        return self._join(key, False, timeout).callers[-1]

    def write(
        self, action: Bundle.Action, key: bytes, value: bytes, timeout: float | None
    ) -> asyncio.Future[Answer]:
        bundle = self._join(key, True, timeout)
        bundle.actions.append(action)
        bundle.values.append(value)
        bundle.room -= len(value)
        return bundle.callers[-1]

    def _join(self, key: bytes, is_write: bool, timeout: float | None) -> _Gathering:
        session = self._session
        place = session.pool.range_number(key), is_write, timeout
        bundle = self._open.get(place)
        if (
            bundle is None
            or bundle.gate.done()
            or bundle.room <= 0
            or len(bundle.keys) >= limits.BUNDLE_KEYS
        ):
            deadline = session.deadline(timeout)
            bundle = self._open[place] = _Gathering(session.pacer.gate(), deadline)
            task = asyncio.create_task(self._carry(bundle, place))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        bundle.keys.append(key)
        bundle.callers.append(bundle.gate.get_loop().create_future())
        session.pacer.hold()
        return bundle

    async def _carry(self, bundle: _Gathering, place: tuple[int, bool, float | None]) -> None:
        era = await bundle.gate
        if self._open.get(place) is bundle:
            del self._open[place]
        try:
            answers = await (self._write(bundle) if bundle.actions else self._read(bundle))
        except Exception as error:
            for position, caller in enumerate(bundle.callers):
                if not caller.done():
                    caller.set_exception(_share_of(error, position))
        else:
            for caller, answer in zip(bundle.callers, answers, strict=True):
                if not caller.done():
                    caller.set_result(answer)
        self._session.pacer.arrive(era, len(bundle.callers))

    async def _read(self, bundle: _Gathering) -> list[Answer]:
        request = Request()
        request.get_each.keys.extend(bundle.keys)
        found = (await self._session.ask(bundle.keys[0], request, bundle.deadline)).get_each
        answers: list[Answer] = list(zip(found.versions[:], found.values[:], strict=True))
        for position in found.skipped:
            answers[position] = None
        return answers

    async def _write(self, bundle: _Gathering) -> list[Answer]:
        request = Request()
        request.commit.bundle.keys.extend(bundle.keys)
        request.commit.bundle.values.extend(bundle.values)
        request.commit.bundle.actions.extend(bundle.actions)
        outcome = await self._session.settle(request, bundle.deadline)
        answers: list[Answer] = [(v, b"") if v else None for v in outcome.versions[:]]
        for result in outcome.results:
            answers[result.op] = outcome.versions[result.op], result.value
        return answers


def _share_of(error: Exception, position: int) -> Exception:
    if isinstance(error, InDoubt):
        return error.for_caller(lambda outcome: bool(outcome.versions[position]))
    return copy.copy(error)
