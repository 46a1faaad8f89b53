"""Who is in the group.

The members change one voter at a time, so any majority before a change meets any majority after it.
A change is a log entry, and takes effect as soon as a member has it in its log. So a member always
campaigns and counts quorums with the newest membership in its log.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Membership:
    voters: frozenset[int]
    learners: frozenset[int] = frozenset()
    """Receive the log, but neither campaign nor count towards a quorum."""

    def __contains__(self, member: int) -> bool:
        return member in self.voters or member in self.learners

    def is_quorum(self, members: Collection[int]) -> bool:
        return 2 * len(self.voters.intersection(members)) > len(self.voters)

    def reached_by_quorum(self, value_of: Callable[[int], int]) -> int:
        """The highest value that a majority of the voters have reached."""
        return sorted(map(value_of, self.voters))[(len(self.voters) - 1) // 2]
