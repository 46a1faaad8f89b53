"""What clients do, and how it is judged. Only what clients saw counts.

The simulator and the chaos runner share these. A workload's keys are spread over the ranges, and
carry its `tag`, so that several can run side by side. `step` may be cancelled at any moment.
"""

import asyncio
import json
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import count

from kvstore import (
    Add,
    Check,
    ConditionFailed,
    Conflict,
    Get,
    HistoryExpired,
    OutcomeUnknown,
    Put,
    StorageFull,
    Unavailable,
)
from tests.harness.linearizability import Call, is_linearizable
from tests.harness.serializability import Transaction, anomalies

NOT_APPLIED = (Unavailable, StorageFull, Conflict, ConditionFailed, HistoryExpired)


class Workload:
    def __init__(self, tag, random, note, keys):
        self.random, self.note = random, note
        self.keys = [f"{'amzdks'[n % 6]}/{tag}/{n}" for n in range(keys)]
        self.stats = Counter()
        self._moments = count()

    def now(self):
        """All clients run on one loop, so counting orders their events exactly."""
        return next(self._moments)

    async def set_up(self, db):
        pass

    async def glance(self, db):
        """A step that only reads. Its caller does not get stuck on a leader that cannot commit."""
        return await self.step(db)

    async def run_step(self, db, only_glance=False):
        try:
            self.note(
                f"{type(self).__name__}: {await (self.glance if only_glance else self.step)(db)}"
            )
            self.stats["calls done"] += 1
        except (*NOT_APPLIED, OutcomeUnknown) as error:
            self.note(f"{type(self).__name__}: {type(error).__name__}: {error}")
            self.stats[type(error).__name__] += 1

    async def write(self, call, record):
        """Await a write, and `record` True or False once it is known whether it was applied."""
        try:
            result = await call
        except NOT_APPLIED:
            record(False)
            raise
        except OutcomeUnknown as unknown:
            if self.random.random() < 0.7:  # the others stay free to be applied at any time
                with suppress(OutcomeUnknown):
                    record(await unknown.resolve(timeout=8))
                    self.stats["resolved"] += 1
            raise
        record(True)
        self.stats["commits"] += 1
        return result


class Registers(Workload):
    """Single keys are linearizable."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=random.randint(1, 3))
        self._calls = {key: {} for key in self.keys}
        self._last_seen = {}

    async def glance(self, db):
        key, began = self.random.choice(self.keys), self.now()
        self._last_seen[key] = value = await db.get(key)
        self._calls[key][began] = Call("read", began, self.now(), value)
        return f"{key} is {value}"

    async def step(self, db):
        key, began = self.random.choice(self.keys), self.now()
        calls, kind = self._calls[key], self.random.choice(["read", "write", "write", "cas"])
        if kind == "read":
            return await self.glance(db)
        value, expected = b"%d" % began, self._last_seen.get(key)
        calls[began] = call = Call(kind, began, value=value, expected=expected)

        def record(applied):
            calls[began] = replace(call, ended=self.now())
            if not applied:
                del calls[began]

        if kind == "write":
            await self.write(db.put(key, value), record)
            return f"{key} = {value}"
        try:
            await self.write(db.atomic(Check(key, value=expected), Put(key, value)), record)
        except ConditionFailed:
            calls[began] = replace(call, kind="failed-cas", ended=self.now())
            raise
        return f"{key} = {value}, as it was {expected}"

    async def check(self, db):
        for key, by_start in self._calls.items():
            began = self.now()
            final = Call("read", began, value=await db.get(key), ended=self.now())
            calls = [*by_start.values(), final]
            assert is_linearizable(calls), f"{key} is not linearizable: {calls}"


class Counters(Workload):
    """Each addition is applied once, and none that was reported as not applied is."""

    def __init__(self, tag, random, note, across_ranges=True):
        super().__init__(tag, random, note, keys=3)
        self._widths = [1, 1, 2] if across_ranges else [1]
        self._least, self._most = Counter(), Counter()
        self._sums = defaultdict(list)

    async def glance(self, db):
        key = self.random.choice(self.keys)
        least = max(self._sums[key], default=0)
        total = int(await db.get(key) or 0)
        assert total >= least, f"{key} had reached {least}, but a later read saw {total}"
        return f"{key} is {total}"

    async def step(self, db):
        keys = self.random.sample(self.keys, self.random.choice(self._widths))
        self._most.update(keys)

        def record(applied):
            self._least.update(keys) if applied else self._most.subtract(keys)

        if len(keys) == 1:
            sums = [await self.write(db.add(keys[0], 1), record)]
        else:
            sums = (await self.write(db.atomic(*(Add(key, 1) for key in keys)), record)).values
        for key, total in zip(keys, sums, strict=True):
            assert total not in self._sums[key], f"two additions to {key} both gave {total}"
            self._sums[key].append(total)
        return f"{keys} are now {sums}"

    async def check(self, db):
        for key in self.keys:
            total, least, most = int(await db.get(key) or 0), self._least[key], self._most[key]
            assert least <= total <= most, f"{key} is {total}, not from {least} to {most}"


class Bank(Workload):
    """Every kind of read sees the whole total, and each balance follows from the transfers."""

    OPENING = 100

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=random.choice([3, 6, 30]))
        self._transfers = {}
        """By number: source, target, amount, and True, False or None for "applied"."""

    async def set_up(self, db):
        await db.atomic(*(Put(key, str(self.OPENING)) for key in self.keys))

    async def step(self, db):
        if self.random.random() < 0.3:
            return await self._audit(db)
        (source, target), amount = self.random.sample(self.keys, 2), self.random.randint(1, 40)
        self._transfers[self.now()] = transfer = [source, target, amount, None]

        async def move(tx):
            balance = int(await tx.get(source, for_update=self.random.random() < 0.2))
            if balance < amount:
                raise ConditionFailed("insufficient funds")
            tx.put(source, str(balance - amount))
            if amount % 2:
                tx.add(target, amount)
            else:
                tx.put(target, str(int(await tx.get(target)) + amount))

        if self.random.random() < 0.3:
            call = db.atomic(Add(target, amount), Add(source, -amount, minimum=0))
        else:
            call = db.transact(move)
        await self.write(call, lambda applied: transfer.__setitem__(3, applied))
        return f"{amount} from {source} to {target}"

    async def _audit(self, db):
        async def one_by_one(view):
            return [await view.get(key) for key in self.keys[:6]] + await view.get_many(
                self.keys[6:]
            )

        way = self.random.choice(["get_many", "scan", "transact", "snapshot", "atomic"])
        if way == "get_many":
            values = await db.get_many(self.keys)
        elif way == "scan":
            scan = db.scan(reverse=self.random.random() < 0.5)
            values = [entry.value async for entry in scan if entry.key.decode() in self.keys]
        elif way == "transact":
            values = await db.transact(one_by_one)
        elif way == "snapshot":
            values = await one_by_one(await db.snapshot())
        else:
            values = (await db.atomic(*map(Get, self.keys))).values
        balances = [int(value) for value in values]
        is_sound = sum(balances) == self.OPENING * len(self.keys) and min(balances) >= 0
        assert is_sound, f"{way} saw {balances}"
        return f"{way} saw the total"

    async def check(self, db):
        balances = dict(zip(self.keys, map(int, await db.get_many(self.keys)), strict=True))
        assert sum(balances.values()) == self.OPENING * len(self.keys), balances
        for key, balance in balances.items():
            least = most = self.OPENING
            for source, target, amount, applied in self._transfers.values():
                change = amount * ((key == target) - (key == source)) * (applied is not False)
                least += change if applied else min(change, 0)
                most += change if applied else max(change, 0)
            assert least <= balance <= most, f"{key} is {balance}, not from {least} to {most}"


class Lists(Workload):
    """Transactions are serializable, and with `strict` in real-time order too."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=random.choice([3, 6, 12]))
        self._strict = random.random() < 0.4
        self._think_seconds = random.choice([0, 0.01, 0.1])
        self._history = []

    async def step(self, db):
        log = Transaction(outcome="aborted", began=self.now())
        self._history.append(log)
        tx, appending = db.transaction(strict=self._strict), self.random.choice([0, 0.5, 1])
        for _ in range(self.random.choice([1, 1, 2, 3, 4])):
            key = self.random.choice(self.keys)
            if self.random.random() < 0.1:
                found = [entry.value async for entry in tx.scan(start=key, end=key + "\0")]
            else:
                found = [await tx.get(key)]
            elements = json.loads((found and found[0]) or "[]")
            log.steps.append(("read", key, elements))
            if self.random.random() < appending:
                log.steps.append(("append", key, element := self.now()))
                tx.put(key, json.dumps([*elements, element]))
            await asyncio.sleep(self.random.random() * self._think_seconds)

        def record(applied):
            log.outcome, log.ended = "committed" if applied else "aborted", self.now()

        log.outcome = "unknown"
        await self.write(tx.commit(), record)
        return " ".join(f"{kind} {key} {str(value)[-20:]}" for kind, key, value in log.steps)

    async def check(self, db):
        began, values = self.now(), await db.get_many(self.keys)
        steps = [("read", k, json.loads(v or "[]")) for k, v in zip(self.keys, values, strict=True)]
        found = anomalies([*self._history, Transaction(steps, began=began)], self._strict)
        assert not found, f"anomalies: {found}"


class Seats(Workload):
    """Those who count the keys of a span before adding one never exceed the limit together."""

    LIMIT = 2

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=3)

    async def step(self, db):
        async def take_a_seat(tx):
            seats = [entry.key for row in self.keys async for entry in tx.scan(row)]
            assert len(seats) <= self.LIMIT, f"too many seats are taken: {seats}"
            if len(seats) < self.LIMIT:
                tx.put(f"{self.random.choice(self.keys)}/{self.now()}", "")
            return seats

        if self.random.random() < 0.3:
            return f"freed {await db.delete_range(self.random.choice(self.keys))}"
        return f"saw {await self.write(db.transact(take_a_seat), lambda applied: None)}"

    async def check(self, db):
        seats = [entry.key for row in self.keys async for entry in db.scan(row)]
        assert len(seats) <= self.LIMIT, f"too many seats are taken: {seats}"


class Pasts(Workload):
    """What was read at a version is what is always read at it."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=3)
        self._readings = []

    async def step(self, db):
        keys = self.random.sample(self.keys, self.random.randint(1, 2))
        if self.random.random() < 0.5:
            puts = [Put(key, str(self.now())) for key in keys]
            return f"wrote at {(await self.write(db.atomic(*puts), lambda applied: None)).version}"
        if self._readings and self.random.random() < 0.5:
            return await self._read_again(db, *self.random.choice(self._readings))
        view = await db.snapshot()
        self._readings.append((view.version, keys[0], await view.get(keys[0])))
        return f"read {self._readings[-1]}"

    async def _read_again(self, db, version, key, value):
        now = await db.get(key, at=version)
        assert now == value, f"{key} at {version} was {value}, and is now {now}"
        return f"{key} at {version} is still {value}"

    async def check(self, db):
        histories = {key: [entry async for entry in db.history(key)] for key in self.keys}
        for version, key, value in self._readings:
            with suppress(HistoryExpired):
                await self._read_again(db, version, key, value)
                listed = next((e.value for e in histories[key] if e.version <= version), None)
                assert listed == value, f"{key} at {version} was {value}, not {listed}"


class Succession(Workload):
    """What begins after a commit was acknowledged comes after it, though clocks disagree."""

    def __init__(self, tag, random, note):
        super().__init__(tag, random, note, keys=5)

    async def step(self, db):
        first, second = self.random.sample(self.keys, 2)
        if self.random.random() < 0.3:
            versions = [await self._strict_put(db, f"{key}/strict") for key in (first, second)]
            assert versions[0] < versions[1], f"strict commits went back in time: {versions}"
            return f"strict commits at {versions}"
        total = await self.write(db.add(first, 1), lambda applied: None)
        async with db.transaction() as tx:
            await tx.get(second)  # so that its version comes from another leader's clock
            seen = int(await tx.get(first) or 0)
        assert seen >= total, f"{first} had reached {total}, but a later transaction saw {seen}"
        return f"{first} reached {total}, and then {seen} was seen"

    def _strict_put(self, db, key):
        tx = db.transaction(strict=True)
        tx.put(key, "")
        return self.write(tx.commit(), lambda applied: None)

    async def check(self, db):
        """Each step has checked itself."""


ALL = [Registers, Counters, Bank, Lists, Seats, Pasts, Succession]
