"""The shell, and scripts on standard input."""

import sys
from functools import partial

import click

import kvstore
from kvstore.cli import data, exits, output, words
from kvstore.cli.commands import EVERYWHERE, load
from kvstore.cli.session import Command, Session
from kvstore.textfile import read_lines


class _Leave(Exception):
    pass


@click.group(commands=[load(*place) for place in EVERYWHERE.items()], add_help_option=False)
def commands() -> None:
    """Quote as in a Unix shell; $'\\xff' is any byte. Ctrl-C drops a line, and Ctrl-D leaves."""


@commands.command(cls=Command)
@click.option("--strict", is_flag=True, help="Make the commit wait out the clock offset.")
@click.pass_obj
def begin(session: Session, strict: bool) -> None:
    """Begin a transaction."""
    if session.transaction is not None:
        raise click.UsageError("a transaction is open already; commit it or roll it back")
    session.transaction = session.db.transaction(strict=strict)


@commands.command(cls=Command)
@click.pass_obj
def commit(session: Session) -> None:
    """Commit the transaction."""
    data.report_version(session, _end_transaction(session).commit())


@commands.command(cls=Command)
@click.pass_obj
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
        output.say(f"\n{commands.help}")
    elif command := commands.commands.get(name):
        output.say(command.get_help(click.Context(command, info_name=name)))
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
    from kvstore.cli.prompt import lines  # prompt_toolkit takes a while to import

    for line in lines(commands, lambda: session.transaction is not None):
        try:
            _execute(session, words.split(line))
        except ValueError as error:
            exits.complain(str(error), exits.BAD_INPUT)
        except _Leave:
            break
    if session.transaction is not None:
        output.say("The open transaction was rolled back.")
    return 0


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
            if status := _execute(session, arguments, f"line {number}: "):
                return status
        except _Leave:
            break
    if session.transaction is not None:
        message = "the script ended before `commit`, so its last transaction was rolled back"
        return exits.complain(message, exits.BAD_INPUT)
    return 0


def _execute(session: Session, arguments: list[str], place: str = "") -> int:
    if not arguments:
        return 0
    name = arguments[0].lower()
    arguments = ["exit" if name == "quit" else name, *arguments[1:]]
    command = partial(commands.main, arguments, "", standalone_mode=False, obj=session)
    return exits.attempt(command, place)


def _end_transaction(session: Session) -> kvstore.Transaction:
    transaction, session.transaction = session.transaction, None
    if transaction is None:
        raise click.UsageError("no transaction is open; start one with `begin`")
    return transaction
