"""Reads that wait for a quorum to confirm the leader (Raft's ReadIndex). They share each round."""

import asyncio
from collections.abc import Callable

from kvstore.server.peers.router import NotLeader
from raft import Leader


class ReadRounds:
    def __init__(self, leader: Leader, wake: Callable[[], None]) -> None:
        self._leader = leader
        self._wake = wake
        self.waiting: dict[tuple[int, int], tuple[asyncio.Future[bool], float]] = {}
        """By the round and the log index that they need, with the time when they expire."""

    async def confirm(self, also_applied: int, expires: float) -> None:
        round, index = self._leader.begin_read()
        needs = (round, max(index, also_applied))
        if needs not in self.waiting:
            self.waiting[needs] = asyncio.get_running_loop().create_future(), expires
            self._wake()
        if not await self.waiting[needs][0]:
            raise NotLeader

    def on_progress(self, applied: int) -> None:
        round = self._leader.confirmed_round
        self._answer([n for n in self.waiting if n[0] <= round and n[1] <= applied], True)

    def tick(self, now: float) -> None:
        self._answer([n for n, (_, expires) in self.waiting.items() if expires <= now], False)

    def _answer(self, due: list[tuple[int, int]], is_confirmed: bool) -> None:
        for needs in due:
            if not (answer := self.waiting.pop(needs)[0]).done():
                answer.set_result(is_confirmed)
