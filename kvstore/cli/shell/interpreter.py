"""The shell, and scripts on standard input."""

import sys
from contextlib import suppress
from functools import partial

import click

import kvstore
from kvstore.cli import exits, output
from kvstore.cli.commands import load
from kvstore.cli.session import Command, NotFound, Session
from kvstore.cli.shell import words
from kvstore.textfile import read_lines

_SHARED_COMMANDS = (
    "get put del add scan history publish status ranges txns verify transfer split merge node "
    "watch saga xa user"
)
"""Those of kvctl that the shell has too, in the order of its `help`."""


class _Leave(Exception):
    pass


@click.group(commands=[*map(load, _SHARED_COMMANDS.split())], add_help_option=False)
def commands() -> None:
    """Quote as in a Unix shell; $'\\xff' is any byte. Ctrl-C drops a line, and Ctrl-D leaves."""


@commands.command(cls=Command)
@click.option("--strict", is_flag=True, help="Make the commit wait out the clock offset.")
def begin(session: Session, strict: bool) -> None:
    """Begin a transaction."""
    if session.transaction is not None:
        raise click.UsageError("a transaction is open already; commit it or roll it back")
    session.transaction = session.db.transaction(strict=strict)


@commands.command(cls=Command)
def commit(session: Session) -> None:
    """Commit the transaction."""
    session.report_version(_end_transaction(session).commit())


@commands.command(cls=Command)
def rollback(session: Session) -> None:
    """Drop the transaction."""
    _end_transaction(session).rollback()


@commands.command("help")
@click.argument("name", required=False, metavar="[COMMAND]")
@click.pass_context
def show_help(ctx: click.Context, name: str | None) -> None:
    """List the commands, or explain one."""
    if name is None:
        rows = ([n, command.get_short_help_str(80)] for n, command in commands.commands.items())
        output.table(["COMMAND", "WHAT IT DOES"], rows)
        print(f"\n{commands.help}")
    elif command := commands.commands.get(name):
        print(command.get_help(click.Context(command, info_name=name)))
    else:
        raise click.UsageError(f"there is no command {name!r}; try `help`")


@commands.command("exit")
def leave() -> None:
    """Leave the shell."""
    raise _Leave


def run(session: Session) -> int:
    session.in_shell = True
    if not sys.stdin.isatty():
        return _run_script(session)
    from kvstore.cli.shell.prompt import inputs  # prompt_toolkit takes a while to import

    shell = _Interactive(session)
    with suppress(_Leave):
        for lines in inputs(commands, shell.label):
            shell.enter(lines)
    if session.transaction is not None:
        print("The open transaction was rolled back.")
    return 0


class _Interactive:
    """Unlike a script, it goes on after an error. Half a transaction must still never commit."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._has_failed = False
        """A line has failed since `begin`, or `begin` itself has."""

    def label(self) -> str:
        if self._has_failed:
            return "kv (failed txn)> "
        return "kv> " if self._session.transaction is None else "kv (txn)> "

    def enter(self, lines: list[str]) -> None:
        for number, line in enumerate(lines, 1):
            if not exits.attempt(partial(self._run, line)):
                continue
            if self._session.transaction is not None or line.lower().split()[:1] == ["begin"]:
                self._has_failed = True
            elif not self._has_failed and any(map(str.strip, lines[number:])):
                # The line may have been meant as `begin`.
                output.warn("the rest of the pasted lines were not run")
                return

    def _run(self, line: str) -> object:
        try:
            arguments = words.split(line)
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        name = arguments[0].lower() if arguments else None
        if self._has_failed and name not in (None, "rollback", "help", "exit", "quit"):
            raise click.UsageError(
                "a line of this transaction has failed, so only `rollback` is accepted; nothing "
                "of it was written"
            )
        if self._has_failed and name == "rollback":
            self._has_failed = False
            if self._session.transaction is None:
                return None
        try:
            return _execute(self._session, arguments)
        except NotFound as absence:  # an answer, on which a transaction may well build
            return exits.complain(str(absence), 0)


def _run_script(session: Session) -> int:
    script: list[list[str]] = []
    try:
        lines = list(read_lines(sys.stdin.buffer))
    except ValueError as error:
        return exits.complain(f"{error}; nothing was run", exits.BAD_INPUT)
    for number, line in enumerate(lines, 1):
        try:
            script.append(words.split(line))
        except ValueError as error:
            return exits.complain(f"line {number}: {error}; nothing was run", exits.BAD_INPUT)

    for number, arguments in enumerate(script, 1):
        try:
            if status := exits.attempt(partial(_execute, session, arguments), f"line {number}: "):
                return status
        except _Leave:
            break
    if session.transaction is not None:
        message = "the script ended before `commit`, so its last transaction was rolled back"
        return exits.complain(message, exits.BAD_INPUT)
    return 0


def _execute(session: Session, arguments: list[str]) -> object:
    if not arguments:
        return None
    name = arguments[0].lower()
    arguments = ["exit" if name == "quit" else name, *arguments[1:]]
    return commands.main(arguments, "", standalone_mode=False, obj=session)


def _end_transaction(session: Session) -> kvstore.Transaction:
    transaction, session.transaction = session.transaction, None
    if transaction is None:
        raise click.UsageError("no transaction is open; start one with `begin`")
    return transaction
