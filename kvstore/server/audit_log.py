"""Log lines about users: how they change, and what they are denied. None holds a token."""

import logging
from collections.abc import Iterable, Iterator

from kvstore.protocol.rights import USER_NAME, describe
from kvstore.text import quote
from kvstore.v1.admin_pb2 import ChangeUserRequest, Right, User
from txn.errors import Refused

log = logging.getLogger(__name__)


def denied(refusal: Refused, user: str = "", origin: str = "") -> None:
    """`user` is one that the caller has proved to be. The daemon limits the lines for each."""
    caller = f"a call from {origin}" if origin else "a call"
    log.warning("denied %s: %s", caller, refusal, extra={"denied_user": user})


def asked(request: ChangeUserRequest, user: str) -> None:
    if not USER_NAME.fullmatch(request.name):
        return  # it will be refused, and may be a token
    caller = f"user {user}" if user else "a caller that needs no token"
    change = request.WhichOneof("kind")
    log.info("%s asks to change user %s (%s)", caller, quote(request.name.encode()), change)


def changed(before: Iterable[User], after: Iterable[User]) -> None:
    old, new = ({user.name: user for user in users} for users in (before, after))
    for name in sorted(old | new):
        if old.get(name) != new.get(name):
            for difference in _differences(old.get(name), new.get(name)):
                log.info("user %s %s", quote(name.encode()), difference)


def _differences(old: User | None, new: User | None) -> Iterator[str]:
    if new is None:
        yield "was removed"
        return
    if old is None:
        yield "was added"
    elif old.token_hash != new.token_hash:
        yield "has a new token"
    had, has = ({r.SerializeToString(): r for r in u.rights} for u in (old or User(), new))
    yield from (f"lost the right {_words(had[right])}" for right in had if right not in has)
    yield from (f"gained the right {_words(has[right])}" for right in has if right not in had)


def _words(right: Right) -> str:
    try:
        return describe(right)
    except ValueError:  # a restored backup may bring it, and no log line may stop a node
        return f"of level {right.level} and kind {right.kind}"
