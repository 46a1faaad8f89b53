"""kvctl's entry point."""

import gc
import io
import os
import sys

import click

from kvstore.cli import exits
from kvstore.cli.commands import LazyGroup
from kvstore.cli.session import Session, parse_timeout
from kvstore.client import arguments
from kvstore.textfile import read_lines


@click.group(
    cls=LazyGroup,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--endpoints",
    metavar="LIST",
    help="Nodes as host:port,host:port.  [default: KVSTORE_ENDPOINTS, or the local cluster]",
)
@click.option(
    "--cluster",
    metavar="NAME",
    help="Use only nodes of the cluster with this name or id.  [default: KVSTORE_CLUSTER]",
)
@click.option("--certs", "folder", metavar="DIR", help="For TLS.  [default: KVSTORE_CERTS]")
@click.option(
    "--token-file",
    metavar="FILE",
    help="Holds a user's token.  [default: the token in KVSTORE_TOKEN]",
)
@click.option("--json", is_flag=True, help="Print JSON.")
@click.option(
    "--timeout",
    type=parse_timeout,
    default="5s",
    metavar="T",
    show_default=True,
    help="How long to keep trying.",
)
@click.version_option(package_name="raft-kvstore")
@click.pass_context
def kvctl(
    ctx: click.Context,
    endpoints: str | None,
    cluster: str | None,
    folder: str | None,
    token_file: str | None,
    json: bool,
    timeout: float,
) -> None:
    """Use and run a kvstore cluster.

    With no command this is a shell, or runs the script on standard input.
    """
    token = None if token_file is None else _token(token_file)
    ctx.obj = session = Session(endpoints, timeout, json, folder, token, arguments.pin(cluster))
    ctx.call_on_close(session.close)
    if ctx.invoked_subcommand is None:
        from kvstore.cli.shell import interpreter

        ctx.exit(interpreter.run(session))


def _token(path: str) -> str:
    """No message repeats the path, which may be the token itself by mistake."""
    try:
        with click.open_file(path, "rb") as file:
            token = "".join(read_lines(file)).strip()
    except OSError as error:
        raise click.UsageError(
            f"cannot read the --token-file: {error.strerror}; it takes a file's name, and a token "
            "itself goes in KVSTORE_TOKEN"
        ) from None
    except ValueError:
        token = ""
    if not token:
        raise click.UsageError("the --token-file holds no token")
    return token


def main() -> None:
    # Requests and rows make many short-lived objects and few cycles, so collections find little.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # a node reports errors in its own words
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Stored text is UTF-8, and comes out as the bytes that went in, whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.exit(exits.attempt(lambda: kvctl.main(prog_name="kvctl", standalone_mode=False)))
