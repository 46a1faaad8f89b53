"""Several real ranges behind calls that can be lost, repeated and delayed, in virtual time."""

import asyncio
import functools
from collections import Counter

from tests.harness.virtual_loop import VirtualLoop
from tests.txn.commands import new_id
from tests.txn.ranges import Range
from txn.context import RequestContext
from txn.coordinator import Coordinator
from txn.errors import Blocked, RangeChanged, Refused
from txn.recovery import Recovery
from txn.spans import Span
from txn.v1.commands_pb2 import Prepare, Vote
from txn.v1.data_pb2 import Failure

CALL_SECONDS = 0.01
_MAX_SECONDS = 60


def in_virtual_time(test):
    @functools.wraps(test)
    def run(*args, **fixtures):
        loop = VirtualLoop()
        try:
            loop.run_until_complete(asyncio.wait_for(test(*args, **fixtures), _MAX_SECONDS))
        finally:
            loop.close()

    return run


class NoAnswer(Exception):
    pass


# A fault stands between a call and its range. It is given a function that delivers the call.


async def lost(deliver):
    raise NoAnswer


async def unanswered(deliver):
    await deliver()
    raise NoAnswer


async def repeated(deliver):
    await deliver()
    return await deliver()


def delayed(seconds):
    async def fault(deliver):
        await asyncio.sleep(seconds)
        return await deliver()

    return fault


class Cluster:
    def __init__(self, *cuts):
        self.ranges = [Range(Span(b"a", b"\xff"))]
        for key in cuts:
            self.split(key)
        self.tasks = []

    def at(self, key):
        return next(range_ for range_ in self.ranges if range_.machine.span.holds(key))

    def split(self, key):
        left = self.at(key)
        self.ranges.insert(self.ranges.index(left) + 1, left.split(key))

    def merge(self, key):
        """The range that holds the key absorbs the next."""
        left = self.at(key)
        left.absorb(self.ranges.pop(self.ranges.index(left) + 1))

    def contents(self):
        return {key: value for range_ in self.ranges for key, value in range_.contents().items()}

    def locked(self):
        """The keys of one letter that are locked in any way."""
        return "".join(sorted("".join("".join(range_.locked()) for range_ in self.ranges)))

    def prepared(self):
        return [holder for range_ in self.ranges for holder in range_.machine.locks]

    def records(self):
        return [record for range_ in self.ranges for record in range_.machine.records.values()]

    def spawn(self, work):
        self.tasks.append(task := asyncio.create_task(work))
        return task

    async def idle(self):
        """Wait for all that runs in the background, none of which may fail."""
        while self.tasks:
            await self.tasks.pop()


class Node:
    """A coordinator, and its way to the ranges."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.coordinator = Coordinator(self, new_id, cluster.spawn)
        self.recovery = Recovery(self.coordinator)
        self.sent = []
        self.faults = {}
        """By the type of a request and its key. None stands for every key."""
        self._learn_routes()

    async def commit(self, write, seconds=1):
        self.ctx = RequestContext.lasting(seconds)
        return await self.coordinator.commit(write, self.ctx)

    async def recover(self, holder, seconds=1):
        await self.recovery.recover(holder.txn, holder.span, RequestContext.lasting(seconds))

    async def clean_up(self):
        await self.cluster.idle()
        self.coordinator.drop_finished_records()
        await self.cluster.idle()

    def take_counts(self):
        """How many calls of each type it has made since it was last asked."""
        sent, self.sent = self.sent, []
        return Counter(type(request) for request in sent)

    def range_of(self, key):
        return next(span for span in self._routes if span.holds(key))

    async def call(self, key, request, answer, ctx):
        self.sent.append(request)
        deliver = functools.partial(self._deliver, key, request, ctx)
        while True:
            await asyncio.sleep(CALL_SECONDS)
            fault = self.faults.get((type(request), key)) or self.faults.get((type(request), None))
            try:
                return await (fault(deliver) if fault else deliver())
            except NoAnswer:
                ctx.in_doubt = True
                _check_time(ctx, "no leader")
            except RangeChanged:
                self._learn_routes()
                _check_time(ctx, "being split or merged")
                raise

    async def call_owner(self, key, request, answer, ctx):
        while True:
            try:
                return await self.call(key, request, answer, ctx)
            except RangeChanged:
                pass

    async def await_release(self, key, txn_id, ctx):
        while txn_id in self.cluster.at(key).machine.locks.holders:
            _check_time(ctx, "a transaction holds a lock")
            await asyncio.sleep(CALL_SECONDS)

    async def _deliver(self, key, request, ctx):
        """A prepare yields to an older transaction. Everything else waits."""
        while isinstance(answer := self.cluster.at(key).do(request), Blocked):
            holder = answer.age, answer.holder
            if isinstance(request, Prepare) and holder < (request.txn.age, request.txn.id):
                return Vote(yielded_to=answer.holder)
            await self.await_release(key, answer.holder, ctx)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _learn_routes(self):
        self._routes = [range_.machine.span for range_ in self.cluster.ranges]


def _check_time(ctx, message):
    if ctx.seconds_left <= 0:
        raise Refused(Failure.UNAVAILABLE, message)
