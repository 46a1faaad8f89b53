"""Workloads for what rests on closed time and expiry: watches, topics, locks, idempotency keys."""

import asyncio
from collections import Counter
from contextlib import suppress
from itertools import pairwise

from kvstore import Add, ConditionFailed, Delete, HistoryExpired, Put
from tests.harness.workloads import Workload

SECOND = 10**9


class _Replay:
    """A snapshot and the watch that follows it. `states` has the whole store at each version."""

    def __init__(self, watch, state):
        self.watch, self.states = watch, [(watch.position, state)]
        self.lock = asyncio.Lock()

    async def advance(self):
        for commit in await self.watch.poll():
            version, state = self.states[-1][0], dict(self.states[-1][1])
            assert commit.version > version and commit.changes, f"{commit} came after {version}"
            assert [c.key for c in commit.changes] == sorted({c.key for c in commit.changes})
            for key, old, new in commit.changes:
                if key in state:
                    assert state[key] == old, f"{key} was {state[key]}, but {commit} says {old}"
                    state[key] = new
            self.states.append((commit.version, state))

    def at(self, version):
        if self.states[0][0] <= version <= self.watch.position:
            return next(state for since, state in reversed(self.states) if since <= version)
        return None


class Mirrors(Workload):
    """Replaying a watch gives the store's state at every version, as writers and readers saw it."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=random.choice([3, 8]))
        self._keys = [key.encode() for key in self.keys]
        self._live, self._replays = {}, []
        self._facts = []
        """A version, a key, and the value that it had then."""
        self._never, self._stale_reads = set(), []
        self._latest = 0

    async def set_up(self, db):
        await self._follow(db)

    async def glance(self, db):
        return await self.random.choice([self._follow, self._follow, self._read_the_past])(db)

    async def step(self, db):
        if self.random.random() < 0.5:
            return await self.glance(db)
        keys, value = self.random.sample(self._keys, self.random.randint(1, 3)), b"%d" % self.now()
        ttl = self.random.choice([None, None, 0.05, 0.5])
        ops = [Delete(k) if self.random.random() < 0.2 else Put(k, value, ttl) for k in keys]
        tx = db.transaction()
        for op in ops:
            tx.delete(op.key) if isinstance(op, Delete) else tx.put(op.key, value, ttl=ttl)
        for _ in range(self.random.choice([0, 0, 4])):  # rows of another key space, in between
            tx.publish("mirrored", "")
        version = await self.write(tx.commit(), lambda done: done or self._never.add(value))
        self._facts += [(version, op.key, getattr(op, "value", None)) for op in ops]
        self._latest = max(self._latest, version)
        return f"{ops} at {version}"

    async def _follow(self, db):
        if db not in self._live:
            view = await db.snapshot()
            state = dict(zip(self._keys, await view.get_many(self._keys), strict=True))
            self._live[db] = replay = _Replay(db.watch(after=view.version), state)
            self._replays.append(replay)
        replay = self._live[db]
        if replay.lock.locked():
            return "another caller is watching"
        try:
            async with replay.lock:
                await replay.advance()
        except HistoryExpired:
            self._live.pop(db, None)
            raise
        return f"watched up to {replay.watch.position}"

    async def _read_the_past(self, db):
        key, known = self.random.choice(self._keys), self._latest
        if not known or self.random.random() < 0.5:
            value = await db.get(key, max_staleness=1)
            self._stale_reads.append((known - 2 * SECOND, key, value))
            return f"{key} was {value} of late"
        at = known + round(self.random.uniform(-1, 0) * SECOND)
        self._facts.append((at, key, value := await db.get(key, at=at)))
        return f"{key} was {value} at {at}"

    async def check(self, db):
        await self._follow(db)
        view = await db.snapshot()
        self._facts += zip(
            [view.version] * 99, self._keys, await view.get_many(self._keys), strict=False
        )
        first = self._replays[0]
        with suppress(HistoryExpired):
            first.watch = db.watch(after=first.watch.position)
            while first.watch.position < view.version:
                await first.advance()
        for replay in self._replays:
            self._check_replay(replay)
        for oldest, key, value in self._stale_reads if first.at(view.version) else ():
            since = [
                first.at(oldest) or first.states[0][1],
                *(s for v, s in first.states if v >= oldest),
            ]
            assert value in [state[key] for state in since], f"{key} was not {value} since {oldest}"

    def _check_replay(self, replay):
        for version, key, value in self._facts:
            if state := replay.at(version):
                assert state[key] == value, f"{key} was {value} at {version}, not {state[key]}"
                self.stats["states compared"] += 1
        for version, state in replay.states:
            assert not self._never & {*state.values()}, f"an aborted write shows at {version}"
            assert self._replays[0].at(version) in (None, state), f"watches differ at {version}"


class Messages(Workload):
    """Each committed message takes effect once, in the order of commits. No aborted one does."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=3)
        self._topic, self._subscriptions, self._busy = tag, {}, set()
        self._sent, self._versions, self._ids = {}, {}, {}

    async def step(self, db):
        if self.random.random() < 0.4 and db not in self._busy:
            return await self._consume(db, seconds=1)
        tx, numbers = db.transaction(), [self.now() for _ in range(self.random.randint(1, 2))]
        if self.random.random() < 0.7:
            tx.put(self.random.choice(self.keys), await tx.get(self.keys[0]) or "")
        for number in numbers:
            tx.publish(self._topic, str(number))
            self._sent[number] = None

        def record(applied):
            self._sent.update(dict.fromkeys(numbers, applied))

        self._versions.update(dict.fromkeys(numbers, await self.write(tx.commit(), record)))
        return f"published {numbers}"

    async def _consume(self, db, seconds):
        if db not in self._subscriptions:
            self._subscriptions[db] = db.subscribe(
                self._topic, "g", ttl=1, max_attempts=None, ack_timeout=1
            )
        self._busy.add(db)
        try:
            async with asyncio.timeout(seconds):
                messages = await self._subscriptions[db].take(5)
        except TimeoutError:
            return None
        finally:
            self._busy.discard(db)
        for message in messages:
            number = int(message.payload)
            is_in_order = number in self._ids or message.id > max(self._ids.values(), default="")
            assert is_in_order, f"message {number} has been overtaken"
            assert self._ids.setdefault(number, message.id) == message.id
            assert self._versions.get(number, message.version) == message.version
        for message in messages:
            tx = db.transaction()
            tx.add(f"{self.keys[int(message.payload) % 3]}/{int(message.payload)}", 1)
            tx.ack(message)
            with suppress(ConditionFailed):
                await self.write(tx.commit(), lambda applied: None)
        return f"consumed {[message.payload for message in messages]}"

    async def check(self, db):
        while await self._consume(db, seconds=5):
            pass
        await self._subscriptions[db].close()
        effects = Counter()
        for key in self.keys:
            async for entry in db.scan(f"{key}/"):
                effects[int(entry.key.rpartition(b"/")[2])] = int(entry.value)
        for number, applied in self._sent.items():
            allowed = (0, 1) if applied is None else (int(applied),)
            assert effects[number] in allowed, f"{number}: {applied}, but {effects[number]} effects"


class Fences(Workload):
    """Tokens rise, and once a lock has a new holder, no fenced write of an earlier one commits."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=2)
        self._name, self._highest, self._commits = tag, 0, []

    async def step(self, db):
        async with db.lock(self._name, ttl=self.random.choice([0.3, 1]), timeout=1) as lock:
            assert lock.token != self._highest, f"token {lock.token} was given twice"
            self._highest = max(self._highest, lock.token)
            await asyncio.sleep(self.random.choice([0, 0.05, 0.5]))
            if self.random.random() < 0.2:
                lock.give_up()  # as if it had frozen here
                await asyncio.sleep(self.random.random() * 0.1)
            tx, is_former = db.transaction(), lock.token < self._highest
            tx.put(self.random.choice(self.keys), str(lock.token))
            tx.fence(lock)
            version = await self.write(tx.commit(), lambda applied: None)
            assert not is_former, f"token {lock.token} wrote after {self._highest} was given"
            self._commits.append((version, lock.token))
            return f"wrote with token {lock.token}"

    async def check(self, db):
        for (_, earlier), (version, later) in pairwise(sorted(self._commits)):
            assert earlier <= later, f"token {later} wrote at {version}, after token {earlier}"
        async with db.lock(self._name, timeout=20) as lock:
            assert lock.token > self._highest


class Repeats(Workload):
    """Calls with one idempotency key, from any clients, have one effect and one result."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=2)
        self._tag, self._results, self._tried = tag, {}, 0

    async def step(self, db):
        self._tried += self.random.random() < 0.4
        return await self._call(db, self.random.randint(max(0, self._tried - 2), self._tried))

    async def _call(self, db, number):
        async def count(tx):
            totals = [int(value or 0) + 1 for value in await tx.get_many(self.keys)]
            for key, total in zip(self.keys, totals, strict=True):
                tx.put(key, str(total))
            return totals

        async def add():
            return (await db.atomic(*(Add(key, 1) for key in self.keys), **once)).values

        once = {"idempotency_key": f"{self._tag}/{number}"}
        call = add() if number % 2 else db.transact(count, **once)
        result = await self.write(call, lambda applied: None)
        assert self._results.setdefault(number, result) == result, f"call {number} gave {result}"
        return f"call {number} gave {result}"

    async def check(self, db):
        for key in self.keys:
            await db.get(key)  # waits for recovery, which may take longer than a short `history`
        for number in range(self._tried + 1):
            await self._call(db, number)
        assert sorted(self._results.values()) == [[n, n] for n in range(1, self._tried + 2)]


ALL = [Mirrors, Messages, Fences, Repeats]
