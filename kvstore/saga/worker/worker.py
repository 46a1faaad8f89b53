"""Claims sagas and runs them, under a lease. When a lease ends, others requeue its claims."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count

from kvstore.client import records
from kvstore.client.asynchronous import Client
from kvstore.client.watches import Watch
from kvstore.errors import (
    TRANSIENT,
    ConditionFailed,
    Error,
    HistoryExpired,
    InvalidRequest,
    Unavailable,
)
from kvstore.locks.lock import Lock
from kvstore.saga.claims import Claims, QueueReader, queue_of, requeue_orphans
from kvstore.saga.definition import Saga
from kvstore.saga.record import CANCELLATIONS, Record, type_prefix
from kvstore.saga.worker.claimed_record import ClaimedRecord
from kvstore.saga.worker.resources import Resources
from kvstore.saga.worker.run import Run
from kvstore.tasks import Tasks, until_first_ends

_ORPHAN_CHECK_SECONDS = 1.0
_SHUTDOWN_SECONDS = 2.0

log = logging.getLogger(__name__)


class Worker:
    def __init__(
        self,
        db: Client,
        sagas: Iterable[Saga],
        *,
        concurrency: int = 100,
        ttl: float = 10,
        on_stuck: Callable[[Record], object] | None = None,
    ) -> None:
        """Others take over its sagas about `ttl` seconds after it has died or frozen."""
        if not isinstance(db, Client):
            raise InvalidRequest("a Worker takes the client of kvstore.aio.connect")
        self._sagas = list(sagas)
        if len({saga.name for saga in self._sagas}) < len(self._sagas):
            raise InvalidRequest("two of the sagas have the same name")
        if type(concurrency) is not int or concurrency < 1:
            raise InvalidRequest(f"concurrency must be at least 1, not {concurrency!r}")
        self._store = db.records
        self._resources = Resources(db, concurrency, on_stuck)
        self._ttl = ttl
        self._runs: dict[Run, bytes] = {}  # with each saga's name
        self._run_numbers = count()

    async def run(self) -> None:
        """Until it is cancelled. Its sagas then go to other workers at once."""
        try:
            while True:
                try:
                    await self._serve_under_one_lease()
                except (*TRANSIENT, ConditionFailed) as error:
                    log.warning("a saga worker starts over: %s", error)
                    await asyncio.sleep(0.1)
        except Exception as error:  # it usually runs as a task, which nobody may be awaiting
            log.error("a saga worker has stopped: %s", error, exc_info=not isinstance(error, Error))
            raise
        finally:
            self._resources.stop_threads()

    async def _serve_under_one_lease(self) -> None:
        store = self._store
        name = store.session.random.randbytes(12).hex()
        lease = Lock(store, name.encode(), self._ttl, None, kind=b"worker")
        tasks = Tasks(lambda error: log.error("a saga cannot go on here", exc_info=error))
        await lease.acquire()
        try:
            key = lease.requirement()[0]
            loops = [self._serve(s, Claims(store, s.name, name, key), tasks) for s in self._sagas]
            await until_first_ends(lease.wait_lost(), self._watch_for_orphans(), *loops)
            raise ConditionFailed("its lease has run out")
        finally:
            await tasks.close()
            self._runs.clear()
            self._resources.release_all()
            await lease.release()
            with suppress(Error, TimeoutError):
                await asyncio.wait_for(self._requeue_orphans(), _SHUTDOWN_SECONDS)

    async def _serve(self, saga: Saga, claims: Claims, tasks: Tasks) -> None:
        store = self._store
        await claims.register()
        cancellations = await store.watch(records.under(CANCELLATIONS + type_prefix(saga.name)), 0)
        readers = [QueueReader(store, queue_of(saga.name, shape)) for shape in (None, saga.shape)]
        await until_first_ends(
            self._interrupt_cancelled(cancellations),
            *(self._claim_from(reader, saga, claims, tasks) for reader in readers),
        )

    async def _requeue_orphans(self) -> int:
        return sum([await requeue_orphans(self._store, saga.name) for saga in self._sagas])

    async def _claim_from(
        self, reader: QueueReader, saga: Saga, claims: Claims, tasks: Tasks
    ) -> None:
        while True:
            await self._resources.wait_for_room()
            try:
                tickets = (await reader.next_tickets())[: self._resources.room]
            except Unavailable as error:
                log.warning("cannot look for %s sagas: %s", saga.name, error)
                await asyncio.sleep(0.1)  # if this lasts, the lease runs out and ends the loop
                continue
            for claim in await claims.take(reader, tickets) if tickets else ():
                owner = f"{claims.worker}/{next(self._run_numbers)}"
                run = Run(self._resources, ClaimedRecord(self._resources, saga, claim, owner))
                self._runs[run] = claim.name
                self._resources.admit()
                tasks.spawn(self._drive(run, claim.slot, claims))

    async def _drive(self, run: Run, slot: bytes, claims: Claims) -> None:
        try:
            await run.drive()
            claims.free(slot)
        finally:
            del self._runs[run]
            self._resources.release()

    async def _watch_for_orphans(self) -> None:
        while True:
            with suppress(*TRANSIENT):
                if orphans := await self._requeue_orphans():
                    log.info("took over %d sagas from a worker that has stopped", orphans)
            await asyncio.sleep(_ORPHAN_CHECK_SECONDS)

    async def _interrupt_cancelled(self, cancellations: Watch) -> None:
        while True:
            try:
                commits = await cancellations.poll()
            except Unavailable:
                await asyncio.sleep(0.1)
                continue
            except HistoryExpired as error:
                raise Unavailable(f"it may have missed a cancellation: {error}") from None
            changes = (change for commit in commits for change in commit.changes)
            names = {key[len(CANCELLATIONS) - 1 :] for key, _, new in changes if new is not None}
            for run in [run for run, name in self._runs.items() if name in names] if names else ():
                run.interrupts.interrupt()
