"""Waiting out a sink or a cluster that is down. Nothing is skipped, however long it takes."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from kvstore.client.locking import Lock
from kvstore.errors import PASSING, ConditionFailed
from kvstore.relays.sinks import Event, Sink
from kvstore.relays.sinks.lines import ReaderGone
from kvstore.text import escape

_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5.0

log = logging.getLogger(__name__)


async def deliver(sink: Sink, events: Sequence[Event], lock: Lock) -> None:
    """Returns once the sink has them all. Raises ConditionFailed if another has taken over."""
    done, pause = 0, 0.0
    while done < len(events):
        if not lock.is_held:
            raise ConditionFailed("this relay's lock has run out")
        try:
            done += await sink.send(events[done:])
        except ReaderGone:
            raise
        except Exception as error:
            pause = min(2 * pause or _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
            reason = escape((str(error) or type(error).__name__).encode(errors="replace"))
            log.warning(
                "cannot deliver to %s: %s; trying again in %.1f s", sink.name, reason, pause
            )
            await hang_up(sink)
            await asyncio.sleep(pause)
        else:
            if pause:
                log.info("delivering to %s again", sink.name)
            pause = 0


async def hang_up(sink: Sink) -> None:
    with suppress(Exception):
        await asyncio.wait_for(sink.close(), 1)


async def keep_running(work: Callable[[], Awaitable[object]], sink: Sink) -> NoReturn:
    try:
        while True:
            try:
                await work()
            except (*PASSING, ConditionFailed) as error:
                log.warning("%s; starting over from the stored position", error)
                await asyncio.sleep(_FIRST_PAUSE_SECONDS)
    finally:
        await hang_up(sink)
