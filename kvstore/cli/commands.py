"""Where each command is. Its module is imported only when it is used, so that kvctl starts fast."""

from importlib import import_module
from typing import Any

import click

EVERYWHERE = {
    **dict.fromkeys(["get", "put", "del", "add", "scan", "history", "publish"], "data.keys"),
    **dict.fromkeys(["status", "ranges", "txns", "verify"], "admin.status"),
    **dict.fromkeys(["transfer", "split", "merge", "node"], "admin.resize"),
    "watch": "workflows.feeds",
    "saga": "workflows.sagas",
    "xa": "workflows.xa",
    "user": "admin.users",
}
OUTSIDE_THE_SHELL = {
    **dict.fromkeys(["cdc", "relay"], "workflows.feeds"),
    **dict.fromkeys(["import", "export"], "data.import_export"),
    **dict.fromkeys(["backup", "restore"], "data.backups"),
    **dict.fromkeys(["serve", "cluster"], "local.cluster"),
    "lock": "workflows.lock",
    "certs": "local.certs",
    "bench": "admin.bench",
}


def load(name: str, home: str) -> click.Command:
    members = vars(import_module(f"kvstore.cli.{home}")).values()
    return next(m for m in members if isinstance(m, click.Command) and m.name == name)


class Lazy(click.Group):
    def __init__(self, *args: Any, homes: dict[str, str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._homes = homes

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(self._homes)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For an unknown name all are loaded, so that click can suggest one.
        for name in [cmd_name] if cmd_name in self._homes else self._homes:
            self.add_command(load(name, self._homes[name]))
        return super().get_command(ctx, cmd_name)
