"""Commands for users and their rights."""

from collections.abc import Callable
from typing import Any

import click

from kvstore import ConditionFailed
from kvstore.cli import output
from kvstore.cli.session import Command, Session, escapes_option
from kvstore.protocol import rights
from kvstore.v1.admin_pb2 import ChangeUserRequest, Right

_KINDS = {
    "prefix": "The keys that begin with it.",
    "topic": "A topic. Here and below, a * at the end stands for any ending.",
    "lock": "A lock, or a resource that sagas lock.",
    "saga": "A type of saga.",
    "feed": "A CDC feed.",
    "xa": "The global id of a prepared transaction.",
}
_name = click.argument("name")


def _resource_options(command: Callable[..., None]) -> Any:
    command = click.option("--cluster", is_flag=True, help="The cluster itself.")(command)
    for kind, meaning in reversed(_KINDS.items()):
        command = click.option(f"--{kind}", multiple=True, metavar="NAME", help=meaning)(command)
    return escapes_option(command)


@click.group()
def user() -> None:
    """Add users, and give them rights."""


@user.command(cls=Command)
@_name
def add(session: Session, name: str) -> None:
    """Add a user with no rights, and print their token. It cannot be shown again."""
    _issue_token(session, name, "add")


@user.command(cls=Command)
@_name
def token(session: Session, name: str) -> None:
    """Print a new token for a user. The old one stops working."""
    _issue_token(session, name, "replace_token")


@user.command(cls=Command)
@_name
@click.argument("level", type=click.Choice(["read", "write", "admin"], case_sensitive=False))
@_resource_options
def grant(session: Session, /, name: str, level: str, **resources: Any) -> None:
    """Give a user a right. It replaces any that they had on the same thing."""
    for right in (given := _rights_on(session, resources)):
        right.level = getattr(Right, level.upper())
        _change(session, name, grant=right)
    session.report(f"user {name} may {', '.join(map(rights.describe, given))}", user=name)


@user.command(cls=Command)
@_name
@_resource_options
def revoke(session: Session, /, name: str, **resources: Any) -> None:
    """Take a right away, also from calls and watches that are under way."""
    failures = []
    for right in _rights_on(session, resources):
        try:
            _change(session, name, revoke=right)
        except ConditionFailed as failure:  # a misspelt right must not save the others
            failures.append(str(failure))
    if failures:
        raise ConditionFailed("\n".join(dict.fromkeys(failures)))
    session.report(f"revoked from user {name}", user=name)


@user.command(cls=Command)
@_name
def remove(session: Session, name: str) -> None:
    """Remove a user, and end their connections."""
    _change(session, name, remove=ChangeUserRequest.Remove())
    session.report(f"removed user {name}", user=name, removed=True)


@user.command("list", cls=Command)
def list_users(session: Session) -> None:
    """List the users and their rights."""
    found = session.admin.users()
    documents = ({"name": u.name, "rights": [*map(_in_json, u.rights)]} for u in found)
    rows = ([u.name, ", ".join(map(rights.describe, u.rights)) or "-"] for u in found)
    session.report_list(documents, "USER RIGHTS", rows)


def _in_json(right: Right) -> dict[str, object]:
    level, kind = Right.Level.Name(right.level), Right.Kind.Name(right.kind)
    return {"level": level.lower(), "kind": kind.lower(), "name": right.name}


def _rights_on(session: Session, resources: dict[str, Any]) -> list[Right]:
    found = [Right(kind=Right.CLUSTER)] if resources["cluster"] else []
    found += [Right(kind=k.upper(), name=session.data(n)) for k in _KINDS for n in resources[k]]
    if not found:
        raise click.UsageError(f"say on what, with --cluster or --{', --'.join(_KINDS)}")
    return found


def _issue_token(session: Session, name: str, change: str) -> None:
    """Only the token's hash is sent to the cluster."""
    made = rights.new_token(_printable(name))
    _change(session, name, **{change: rights.hash_of(made)})
    if session.credentials.certificates is None:
        output.warn("this cluster has no `certs`, so it lets anyone in, with or without a token")
    session.report(made, user=name, token=made)


def _change(session: Session, name: str, **change: Any) -> None:
    if unreached := session.admin.change_user(ChangeUserRequest(name=_printable(name), **change)):
        output.warn(f"node {', '.join(map(str, unreached))} will obey this once it is reached")


def _printable(name: str) -> str:
    return name.encode(errors="replace").decode()
