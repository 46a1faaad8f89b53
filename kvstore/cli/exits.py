"""Errors as messages and exit statuses."""

import os
import sys
from collections.abc import Callable

import click

from kvstore import errors
from kvstore.cli.session import NotFound, OutputClosed

BAD_INPUT = 2
INTERRUPTED = 130

_STATUSES: dict[type[Exception], int] = {
    NotFound: 1,
    errors.Conflict: 1,
    errors.ConditionFailed: 1,
    errors.InvalidRequest: BAD_INPUT,
    errors.HistoryExpired: BAD_INPUT,
    errors.NodeError: BAD_INPUT,
    errors.OutcomeUnknown: 4,
    errors.Error: 3,
}


def attempt(action: Callable[[], object], place: str = "") -> int:
    """Run `action`, report what goes wrong, and return the exit status."""
    try:
        status = action()
        sys.stdout.flush()
        return status if isinstance(status, int) else 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return BAD_INPUT
    except click.ClickException as error:
        return complain(place + error.format_message(), BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        return complain(place + "interrupted; a write under way may still be applied", INTERRUPTED)
    except (errors.Error, NotFound) as error:
        message = place + str(error)
        if isinstance(error, errors.Unavailable) and str(error).startswith("no node answered"):
            message += ".\nStart a local cluster with `kvctl cluster start`, or pass --endpoints."
        status = next(s for kind, s in _STATUSES.items() if isinstance(error, kind))
        return complain(message, status)
    except (BrokenPipeError, OutputClosed):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return complain(f"{place}{error.filename or 'output'}: {error.strerror}", BAD_INPUT)


def complain(message: str, status: int) -> int:
    """The message may quote what the user typed, which must not steer the terminal either."""
    safe = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    click.echo(f"Error: {safe}", err=True)
    return status
