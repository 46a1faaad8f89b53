"""Workloads for work that reaches beyond the store: sagas, and prepared transactions."""

import asyncio
from collections import defaultdict

from kvstore.saga import Breaker, FinalFailure, Saga, State, Worker
from tests.harness.workloads import Workload


class Ledger:
    """A service outside the store. It acts once for each key, and never after the key's undoing."""

    def __init__(self):
        self._state = {}
        self._steps = defaultdict(set)

    def do(self, saga_id, step, key):
        self._steps[saga_id, step].add(key)
        self._state.setdefault(key, "done")

    def undo(self, saga_id, step, key):
        self._steps[saga_id, step].add(key)
        self._state[key] = "undone"

    def effects(self, saga_id, step):
        return sum(self._state[key] == "done" for key in self._steps[saga_id, step])


def flaky_saga(name, ledger, counter_key, random, seconds, deadline=None):
    """Two steps act on the ledger and one on the store. Any call may fail, before or after."""
    saga = Saga(name, deadline=deadline)
    options = {"attempts": 2, "timeout": 1, "backoff": 0.02, "breaker": Breaker(10, 0.2)}

    async def flakily(effect, chance):
        for action in lambda: None, effect:
            action()
            await asyncio.sleep(random.random() * seconds)
            if random.random() < chance:
                raise ConnectionError("the service is flaky")

    def add_outside_step(step_name):
        @saga.step(name=step_name, **options)
        async def step(ctx):
            if random.random() < 0.03:
                raise FinalFailure("declined")
            await flakily(lambda: ledger.do(ctx.saga_id, step_name, ctx.idempotency_key), 0.15)
            return step_name

        @step.compensation(attempts=100)
        async def undo(ctx):
            await flakily(lambda: ledger.undo(ctx.saga_id, step_name, ctx.step_key), 0.1)

    add_outside_step("charge")

    @saga.step(transactional=True, **options)
    async def count(ctx):
        assert ctx.results == {"charge": "charge"}
        await flakily(lambda: ctx.tx.add(f"{counter_key}/{ctx.saga_id}", 1), 0.15)

    @count.compensation(attempts=100)
    async def uncount(ctx):
        await flakily(lambda: ctx.tx.add(f"{counter_key}/{ctx.saga_id}", -1), 0.1)

    add_outside_step("ship")
    return saga


async def check_saga(db, record, ledger, counter_key):
    assert record.has_ended, record
    count = int(await db.get(f"{counter_key}/{record.id}") or 0)
    effects = [ledger.effects(record.id, "charge"), count, ledger.effects(record.id, "ship")]
    assert effects == [int(record.state is State.COMPLETED)] * 3, f"{effects} from {record}"


class Sagas(Workload):
    """Each saga ends with every effect once, or with none. Every client is a worker too."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=1)
        self._ledger, self._workers, self._started, self._cancelled = Ledger(), {}, {}, set()
        deadline = random.choice([None, 3])
        self._saga = flaky_saga(tag, self._ledger, self.keys[0], random, 0.05, deadline)

    async def step(self, db):
        self._ensure_worker(db)
        if self._started and self.random.random() < 0.2:
            id = self.random.choice([*self._started][-5:])
            await self.write(
                self._saga.cancel(db, id), lambda done: done and self._cancelled.add(id)
            )
            return f"cancelled {id}"
        if len(self._started) >= 25 and self.random.random() < 0.9:
            return "enough for now"
        id, locks = f"s{self.now()}", self.random.sample("abcdefgh", self.random.choice([0, 0, 2]))
        self._started[id] = None
        locks = [f"{self._saga.name}/{letter}" for letter in locks]
        if self.random.random() < 0.5:
            call = self._saga.start(db, id, locks=locks)
        else:
            call = db.transact(lambda tx: self._saga.start(tx, id, locks=locks))
        await self.write(call, lambda applied: self._started.update({id: applied}))
        return f"started {id}"

    def _ensure_worker(self, db):
        if db not in self._workers:
            worker = Worker(db, [self._saga], ttl=2, concurrency=self.random.choice([2, 100]))
            self._workers[db] = db.records.session.spawn(worker.run())

    async def check(self, db):
        self._ensure_worker(db)
        for id, was_started in self._started.items():
            if await self._saga.get(db, id) is None:
                assert not was_started, f"saga {id} is lost"
                continue
            assert was_started is not False, f"saga {id} exists, though it was not started"
            record = await self._saga.wait(db, id, timeout=120)
            await check_saga(db, record, self._ledger, self.keys[0])
            assert record.state is State.COMPENSATED or id not in self._cancelled
            self.stats[f"sagas {record.state}"] += 1
        self._workers[db].cancel()
        await asyncio.wait([self._workers[db]])


class Prepared(Workload):
    """What has prepared stays so until a client decides, and then goes the way that was decided."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=4)
        self._tag, self._keys_of = tag, {}
        self._decisions, self._waiting, self._possible = {}, set(), set()

    async def step(self, db):
        if self._waiting and self.random.random() < 0.7:
            gid = self.random.choice(sorted(self._waiting))
            assert gid in await db.prepared() or gid not in self._waiting, f"{gid} is lost"
            return await self._decide(db, gid)
        gid, tx = f"{self._tag}/{self.now()}", db.transaction(timeout=1)
        self._keys_of[gid] = [f"{key}/{gid}" for key in self.random.sample(self.keys, 2)]
        for key in self._keys_of[gid]:
            tx.add(key, 1)
        self._possible.add(gid)

        def record(applied):
            self._waiting.add(gid) if applied else self._possible.remove(gid)

        await self.write(tx.prepare(gid), record)
        return f"prepared {gid}"

    async def _decide(self, db, gid):
        self._waiting.discard(gid)
        commit = self._decisions.setdefault(gid, self.random.random() < 0.6)
        await self.write(
            (db.commit_prepared if commit else db.rollback_prepared)(gid), lambda _: None
        )
        return f"{gid}: {'commit' if commit else 'rollback'}"

    async def check(self, db):
        await asyncio.sleep(2)  # for recovery to settle those whose coordinator died
        listed = [gid for gid in await db.prepared() if gid in self._keys_of]
        assert self._waiting <= set(listed) <= self._possible
        for gid in listed:
            await self._decide(db, gid)
        for gid, keys in self._keys_of.items():
            expected = b"1" if self._decisions.get(gid) else None
            assert await db.get_many(keys) == [expected] * 2, f"{gid}: {self._decisions.get(gid)}"
