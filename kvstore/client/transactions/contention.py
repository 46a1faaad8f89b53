"""When transactions take turns (see kvstore/protocol/turns.py).

Keys over which a `transact` has had a conflict are *hot* for a while. This client's transactions
queue for them among themselves, which costs no message. If there is a conflict even so, others must
be after them too. They are then *shared*, and whoever's turn it is here also queues at the leaders.
`for_update` asks for both at once.

A turn at the leaders is taken by the transaction's first read, and ended by its commit, so it
usually costs no message of its own.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import itemgetter

from kvstore.client.transport.session import Session
from kvstore.errors import Conflict, Error
from kvstore.protocol.turns import LAPSE_SECONDS, Turns
from kvstore.tasks import PerLoop
from kvstore.v1.kv_pb2 import Request, TurnRequest

MOST_KEYS = 16
_HOT_SECONDS = 1.0
_BLOCKING_HOT_SECONDS = 10.0
"""Longer, since one caller comes back to a key less often, and has no bundles to lose."""
_BLOCKING_END_SECONDS = 0.05
"""How long a blocking caller, whose own time may be up, waits for the leaders to end its turn."""
_MOST_HOT_KEYS = 1024
_RESTARTS = 3
_WITH_TURN_VERSION = 2
"""The cluster version from which a request can carry a turn."""
_GATHERING_SECONDS = 0.02
"""Transactions whose turns begin together can share their read and their commit."""


class _RecentKeys:
    """A set of keys, each of which leaves it a while after it was last marked. Threads share it."""

    def __init__(self, now: Callable[[], float], seconds: float) -> None:
        self._now = now
        self._seconds = seconds
        self.until: dict[bytes, float] = {}

    def mark(self, keys: Iterable[bytes]) -> None:
        self.until.update(dict.fromkeys(keys, self._now() + self._seconds))
        if len(self.until) > _MOST_HOT_KEYS:
            self.until = dict(
                sorted(self.until.copy().items(), key=itemgetter(1))[-_MOST_HOT_KEYS // 2 :]
            )

    def among(self, keys: Iterable[bytes]) -> list[bytes]:
        now = self._now()
        return [key for key in keys if self.until.get(key, 0) > now]


class Contention:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.turns = None if session.is_blocking else PerLoop(partial(Turns, _GATHERING_SECONDS))
        """Blocking callers have no queue among themselves, so all their hot keys are shared."""
        seconds = _BLOCKING_HOT_SECONDS if session.is_blocking else _HOT_SECONDS
        self.hot = _RecentKeys(session.now, seconds)
        self.shared = self.hot if session.is_blocking else _RecentKeys(session.now, seconds)


class Contender:
    """One transaction, through all its attempts. Keys are users' keys, without their space."""

    def __init__(self, contention: Contention, *, is_retried: bool) -> None:
        self._contention = contention
        self._is_retried = is_retried
        self._age = self._restarts = 0
        self._owner = b""
        self.has_queued = False
        """This attempt has queued, so the transaction ahead of it has only just committed."""
        self._turns: Turns | None = None
        self._held: dict[bytes, None] = {}
        self._last_held: dict[bytes, None] = {}
        """The keys whose turn the previous attempt had."""
        self._at_leaders: list[bytes] = []
        self._for_next_read: TurnRequest | None = None
        self._wanted: dict[bytes, bool] = {}
        """What the next attempt takes before it reads, and whether at the leaders too."""

    def may_need_turn(self, keys: list[bytes]) -> bool:
        hot = self._contention.hot
        return self._is_retried and bool(self._wanted or (hot.until and hot.among(keys)))

    async def take(
        self, keys: list[bytes], for_update: bool, has_read: bool, seconds: float
    ) -> bool:
        """Call before a read. Returns whether it has taken a turn."""
        contention, wanted = self._contention, self._wanted
        contention.hot.mark(wanted)
        contention.shared.mark(key for key in wanted if wanted[key])
        due = [*wanted, *(keys if for_update else contention.hot.among(keys))]
        due = [k for k in dict.fromkeys(due) if k not in self._held][: MOST_KEYS - len(self._held)]
        self._wanted = {}
        if not due:
            return False
        shared = due if for_update else contention.shared.among(due)
        turns = self._turns = contention.turns.get() if contention.turns else None
        is_contested = turns is not None and not turns.are_free(self._owner, due)
        if (
            has_read
            and self._is_retried
            and (is_contested or shared)
            and self._restarts < _RESTARTS
        ):
            # Waiting now could deadlock, and what it has read would grow old.
            self._restarts += 1
            self._wanted = {k: k in shared or k in self._at_leaders for k in (*self._held, *due)}
            raise Conflict("others are using the same keys; run the transaction again")
        self.has_queued = is_contested or bool(shared)
        if is_contested:
            contention.hot.mark(due)
        self._owner = self._owner or contention.session.random.randbytes(16)
        self._age = self._age or contention.session.cluster_time()
        deadline = contention.session.now() + seconds / 2
        self._held.update(dict.fromkeys(due))
        if turns is not None:
            await turns.take(self._owner, due, self._age, seconds / 2)
        if shared:
            self._at_leaders += shared
            turn = TurnRequest(owner=self._owner, keys=shared, age=self._age)
            if self._can_carry and not has_read:
                self._for_next_read = turn
            else:
                with suppress(Error):
                    await contention.session.send_read(min(shared), Request(turn=turn), deadline)
        return True

    def turn_for_read(self) -> TurnRequest | None:
        """What `take` has left for the next read to ask of the leaders."""
        turn, self._for_next_read = self._for_next_read, None
        return turn

    @property
    def ends_with_commit(self) -> bool:
        return bool(self._at_leaders) and self._can_carry

    @contextmanager
    def committing(self, request: Request) -> Iterator[None]:
        """Has `request` end the turn at the leaders. If it fails, that is left to `end`."""
        if is_carried := self.ends_with_commit:
            request.with_turn.CopyFrom(self._ending())
        yield
        if is_carried:
            self._at_leaders = []

    def note_conflict(self, keys: list[bytes]) -> None:
        """Call after `end`, with the keys that the attempt has read and meant to write."""
        if not self._wanted:
            self._wanted = {key: key in self._last_held for key in keys[:MOST_KEYS]}

    def end(self) -> None:
        """Ends an attempt, and gives up its turns."""
        if not self._owner:
            return
        turn, self._for_next_read = self._ending(), None
        self._last_held, self._held, self.has_queued = self._held, {}, False
        self._owner, self._at_leaders = b"", []
        if self._turns is not None:
            self._turns.release(turn.owner)
        if turn.keys:
            self._contention.session.run_soon(self._tell_leaders(turn))

    @property
    def _can_carry(self) -> bool:
        return self._contention.session.target.version >= _WITH_TURN_VERSION

    def _ending(self) -> TurnRequest:
        return TurnRequest(owner=self._owner, keys=self._at_leaders, end=True)

    async def _tell_leaders(self, turn: TurnRequest) -> None:
        session = self._contention.session
        with suppress(Error):
            deadline = session.deadline(
                _BLOCKING_END_SECONDS if session.is_blocking else LAPSE_SECONDS
            )
            await session.send_read(min(turn.keys), Request(turn=turn), deadline)
