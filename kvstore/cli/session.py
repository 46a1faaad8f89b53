"""What kvctl's commands share, and the types of their arguments."""

import os
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import click
import uvloop

import kvstore
from kvstore.cli import output
from kvstore.client import arguments
from kvstore.client.blocking.loop_thread import LoopThread
from kvstore.client.cluster_pin import Pin
from kvstore.client.transport.session import Session as ClientSession
from kvstore.net.credentials import Credentials
from kvstore.text import parse_duration, unescape

if TYPE_CHECKING:
    from kvstore.client.admin import Admin

T = TypeVar("T")

_LONG_TIMEOUT_SECONDS = 30


@dataclass
class Session:
    endpoints: str | None
    timeout: float
    always_json: bool
    certs: str | None = None
    token: str | None = field(default=None, repr=False)
    pin: Pin = field(default_factory=Pin)
    """All of a command's clients share it, so that they cannot end up at different clusters."""
    json: bool = False
    """Whether the present command prints JSON."""
    escapes: bool = False
    in_shell: bool = False
    transaction: kvstore.Transaction | None = None
    _client: kvstore.Client | None = None

    @property
    def db(self) -> kvstore.Client:
        if self._client is None:
            session = self._dial(self.timeout)
            self._client = kvstore.Client(session, LoopThread(session.close))
        return self._client

    def aio_client(self, timeout: float) -> kvstore.aio.Client:
        return kvstore.aio.Client(self._dial(timeout))

    def _dial(self, timeout: float) -> ClientSession:
        endpoints = arguments.endpoints(self.endpoints)
        return ClientSession.over_tcp(endpoints, timeout, self.credentials, self.pin)

    @property
    def credentials(self) -> Credentials:
        return arguments.credentials(self.certs, self.token)

    @property
    def admin(self) -> "Admin":
        from kvstore.client.admin import Admin

        return Admin(arguments.endpoints(self.endpoints), self.timeout, self.credentials, self.pin)

    def run(self, work: Callable[[kvstore.aio.Client], Awaitable[T]]) -> T:
        """For long work, with an asyncio client of its own that outlasts a failover."""

        async def main() -> T:
            async with self.aio_client(max(self.timeout, _LONG_TIMEOUT_SECONDS)) as db:
                await db.snapshot(timeout=self.timeout)  # a cluster that is not there is an error
                return await work(db)

        return uvloop.run(main())

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def data(self, argument: str) -> bytes:
        """The bytes that were typed."""
        try:
            return unescape(os.fsencode(argument)) if self.escapes else os.fsencode(argument)
        except ValueError as error:
            raise click.UsageError(str(error)) from None

    def optional_data(self, argument: str | None) -> bytes | None:
        return None if argument is None else self.data(argument)

    def report(self, text: str, **fields: object) -> None:
        if self.json:
            output.document(fields)
        else:
            print(text)

    def report_version(self, version: int) -> None:
        self.report(f"version {version}", version=str(version))

    def report_list(
        self,
        documents: Iterable[Mapping[str, object]],
        header: str,
        rows: Iterable[Sequence[object]] | None = None,
    ) -> None:
        """The documents in JSON, or else a table of `rows`, which default to their values."""
        if self.json:
            output.documents(documents)
        else:
            values = ([*document.values()] for document in documents)
            output.table(header.split(), values if rows is None else rows)

    def forbid_in_transaction(self, **options: object) -> None:
        for name, value in options.items():
            if self.transaction is not None and value is not None:
                raise click.UsageError(f"--{name.replace('_', '-')} does not work in a transaction")


class NotFound(Exception):
    pass


class OutputClosed(Exception):
    pass


class Command(click.Command):
    """Its function is given the Session first.

    It takes --json after its name too, and negative numbers as arguments.
    """

    ignore_unknown_options = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.callback = click.pass_obj(kwargs["callback"])
        self.params.append(click.Option(["--json"], is_flag=True, help="Print JSON."))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {n: p for p in self.get_params(ctx) for n in p.opts if n.startswith("-")}
        words = iter(args[: args.index("--")] if "--" in args else args)
        for word in words:
            option = options.get(name := word.partition("=")[0])  # the rest may be a secret
            if option is None and re.match(r"-[^0-9]", word):
                raise click.NoSuchOption(name, possibilities=_similar(name, options), ctx=ctx)
            if isinstance(option, click.Option) and not option.is_flag and "=" not in word:
                next(words, None)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        session: Session = ctx.obj
        session.json = ctx.params.pop("json") or session.always_json
        session.escapes = ctx.params.pop("escapes", False)
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise OutputClosed from None  # click would make it exit status 1, "not found"


def _similar(word: str, names: Iterable[str]) -> list[str]:
    import difflib

    return difflib.get_close_matches(word, list(names), n=1, cutoff=0.75)


escapes_option = click.option(
    "--escapes", is_flag=True, help=r"Read \xNN, \n, \r, \t and \\ in keys and values."
)


def parse_timeout(text: str) -> float:
    seconds = float(text) if re.fullmatch(r"[0-9]*\.?[0-9]+", text) else parse_duration(text)
    if seconds <= 0:
        raise ValueError("it must be more than zero")
    return seconds


def parse_moment(text: str) -> int | datetime:
    if re.fullmatch(r"[0-9]{1,19}", text):
        return int(text)
    with suppress(ValueError, OverflowError):
        if text.startswith("-"):
            return datetime.now(UTC) - timedelta(seconds=parse_duration(text[1:]))
        return datetime.fromisoformat(text).astimezone()
    raise ValueError(f"{text!r} is not a version, a time like 2030-01-31T12:00:00Z, or like -5m")
