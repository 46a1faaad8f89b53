"""Waiting out a sink or a cluster that is down. Nothing is skipped, however long it takes.

No wait helps an event that is too large for the sink. It stops the relay, or is dead-lettered.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Literal, NoReturn

from kvstore.errors import TRANSIENT, ConditionFailed, InvalidRequest
from kvstore.locks.lock import Lock
from kvstore.relays.sinks import Event, Sink
from kvstore.relays.sinks.lines import ReaderGone
from kvstore.relays.sinks.sink import RetryAfter, TooLarge
from kvstore.text import escape

Oversize = Literal["stop", "dead-letter"]

_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5.0
_LONGEST_RETRY_AFTER_SECONDS = 3600.0

log = logging.getLogger(__name__)


async def deliver(
    sink: Sink,
    events: Sequence[Event],
    lock: Lock,
    on_oversize: Callable[[int, str], Awaitable[None]],
) -> None:
    """Returns once the sink has them all. Raises ConditionFailed if the lock has been lost.

    `on_oversize` gets the index of an event that is too large, and the reason, when all before it
    are done. If it returns, the event is skipped.
    """
    done, pause = 0, 0.0
    while done < len(events):
        if not lock.is_held:
            raise ConditionFailed("this relay's lock has run out")
        try:
            done += await sink.send(events[done:])
        except ReaderGone:
            raise
        except TooLarge as error:
            what = f"{events[done].describe()} is {error.size} bytes"
            await on_oversize(done, f"{what}, too large for {sink.name}: {error.limit}")
            done += 1
        except Exception as error:
            pause = min(2 * pause or _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
            asked = error.seconds if isinstance(error, RetryAfter) else 0
            seconds = max(pause, min(asked, _LONGEST_RETRY_AFTER_SECONDS))
            log.warning(
                "cannot deliver to %s: %s; trying again in %.1f s, from %s",
                sink.name,
                escape((str(error) or type(error).__name__).encode(errors="replace")),
                seconds,
                events[done].describe(),
            )
            await _disconnect(sink)
            await asyncio.sleep(seconds)
        else:
            if pause:
                log.info("delivering to %s again", sink.name)
            pause = 0


def oversize_error(reason: str) -> InvalidRequest:
    return InvalidRequest(
        f"{reason}.\nNothing was skipped. Raise the limit and start again, "
        "or pass --oversize dead-letter."
    )


async def _disconnect(sink: Sink) -> None:
    with suppress(Exception):
        await asyncio.wait_for(sink.close(), 1)


async def keep_running(work: Callable[[], Awaitable[object]], sink: Sink) -> NoReturn:
    try:
        while True:
            try:
                await work()
            except (*TRANSIENT, ConditionFailed) as error:
                log.warning("%s; starting over from the stored position", error)
                await asyncio.sleep(_FIRST_PAUSE_SECONDS)
    finally:
        await _disconnect(sink)
