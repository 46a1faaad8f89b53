"""Claims sagas and runs them, under a lease. When a lease ends, others put its claims back."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count

from kvstore.client import records
from kvstore.client.asynchronous import Client
from kvstore.client.watches import Watch
from kvstore.errors import (
    PASSING,
    ConditionFailed,
    Error,
    HistoryExpired,
    InvalidRequest,
    Unavailable,
)
from kvstore.locks.lock import Lock
from kvstore.saga.claims import Claims, Inbox, queue_of, requeue_orphans
from kvstore.saga.definition import Saga
from kvstore.saga.record import CANCELLATIONS, Record, part_of
from kvstore.saga.worker.resources import Shop
from kvstore.saga.worker.run import Run
from kvstore.tasks import Tasks, until_first_ends

_PATROL_SECONDS = 1.0
_PARTING_SECONDS = 2.0
_TROUBLE_SECONDS = 5.0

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
        self._shop = Shop(db, concurrency, on_stuck)
        self._ttl = ttl
        self._runs: dict[Run, bytes] = {}  # with each saga's name
        self._run_numbers = count()

    async def run(self) -> None:
        """Until it is cancelled. Its sagas then go to other workers at once."""
        try:
            while True:
                try:
                    await self._serve_under_one_lease()
                except (*PASSING, ConditionFailed) as error:
                    log.warning("a saga worker starts over: %s", error)
                    await asyncio.sleep(0.1)
        except Exception as error:  # it usually runs as a task, which nobody may be awaiting
            log.error("a saga worker has stopped: %s", error, exc_info=not isinstance(error, Error))
            raise
        finally:
            self._shop.stop_threads()

    async def _serve_under_one_lease(self) -> None:
        store = self._store
        name = store.session.random.randbytes(12).hex()
        lease = Lock(store, name.encode(), self._ttl, None, kind=b"worker")
        tasks = Tasks(lambda error: log.error("a saga cannot go on here", exc_info=error))
        await lease.acquire()
        try:
            key = lease.requirement()[0]
            duties = [self._serve(s, Claims(store, s.name, name, key), tasks) for s in self._sagas]
            await until_first_ends(lease.wait_lost(), self._patrol(), *duties)
            raise ConditionFailed("its lease has run out")
        finally:
            await tasks.close()
            self._runs.clear()
            self._shop.dismiss_all()
            await lease.release()
            with suppress(Error, TimeoutError):
                await asyncio.wait_for(self._requeue_orphans(), _PARTING_SECONDS)

    async def _serve(self, saga: Saga, claims: Claims, tasks: Tasks) -> None:
        store = self._store
        await claims.register()
        cancellations = await store.watch(records.under(CANCELLATIONS + part_of(saga.name)), 0)
        inboxes = [Inbox(store, queue_of(saga.name, shape)) for shape in (None, saga.shape)]
        await until_first_ends(
            self._relay(cancellations),
            *(self._claim_from(inbox, saga, claims, tasks) for inbox in inboxes),
        )

    async def _requeue_orphans(self) -> int:
        return sum([await requeue_orphans(self._store, saga.name) for saga in self._sagas])

    async def _claim_from(self, inbox: Inbox, saga: Saga, claims: Claims, tasks: Tasks) -> None:
        while True:
            await self._shop.wait_for_room()
            try:
                tickets = (await inbox.next_tickets())[: self._shop.room]
            except Unavailable as error:
                log.warning("cannot look for %s sagas: %s", saga.name, error)
                await asyncio.sleep(0.1)  # the lease says when it has been too long
                continue
            for claim in await claims.take(inbox, tickets) if tickets else ():
                run = Run(self._shop, saga, claim, f"{claims.worker}/{next(self._run_numbers)}")
                self._runs[run] = claim.name
                self._shop.admit()
                tasks.spawn(self._drive(run, claim.slot, claims))

    async def _drive(self, run: Run, slot: bytes, claims: Claims) -> None:
        try:
            try:
                await run.drive()
            except Exception as error:
                await run.report(error)
                with self._shop.waiting():
                    await asyncio.sleep(_TROUBLE_SECONDS)
                await run.give_back()
            claims.free(slot)
        finally:
            del self._runs[run]
            self._shop.dismiss()

    async def _patrol(self) -> None:
        while True:
            with suppress(*PASSING):
                if orphans := await self._requeue_orphans():
                    log.info("took over %d sagas from a worker that has stopped", orphans)
            await asyncio.sleep(_PATROL_SECONDS)

    async def _relay(self, cancellations: Watch) -> None:
        while True:
            try:
                changes = [
                    change for commit in await cancellations.poll() for change in commit.changes
                ]
            except Unavailable:
                await asyncio.sleep(0.1)
                continue
            except HistoryExpired as error:
                raise Unavailable(f"it may have missed a cancellation: {error}") from None
            names = {key[len(CANCELLATIONS) - 1 :] for key, _, new in changes if new is not None}
            for run in [run for run, name in self._runs.items() if name in names] if names else ():
                run.signal()
