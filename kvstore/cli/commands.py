"""Where each command is. Its module is imported only when it is used, so that kvctl starts fast."""

from importlib import import_module
from itertools import groupby

import click

COMMANDS = {
    "data.keys": ["get", "put", "del", "add", "scan", "history", "watch"],
    "data.import_export": ["import", "export"],
    "data.backups": ["backup", "restore"],
    "workflows.publish": ["publish"],
    "workflows.feeds": ["relay", "cdc"],
    "workflows.lock": ["lock"],
    "workflows.sagas": ["saga"],
    "workflows.xa": ["xa"],
    "admin.status": ["status", "ranges", "txns", "verify"],
    "admin.resize": ["transfer", "split", "merge", "node"],
    "admin.users": ["user"],
    "admin.bench": ["bench"],
    "local.cluster": ["serve", "cluster"],
    "local.certs": ["certs"],
}
"""By module. `kvctl --help` lists them in this order, under the names of their folders."""

_MODULE_OF = {name: module for module, names in COMMANDS.items() for name in names}


def load(name: str) -> click.Command:
    members = vars(import_module(f"kvstore.cli.{_MODULE_OF[name]}")).values()
    return next(m for m in members if isinstance(m, click.Command) and m.name == name)


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULE_OF)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For an unknown name all are loaded, so that click can suggest one.
        for name in [cmd_name] if cmd_name in _MODULE_OF else _MODULE_OF:
            self.add_command(load(name))
        return super().get_command(ctx, cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULE_OF))
        room = formatter.width - width - 6  # as click itself leaves
        for folder, names in groupby(_MODULE_OF, lambda name: _MODULE_OF[name].partition(".")[0]):
            rows = [(name.ljust(width), load(name).get_short_help_str(room)) for name in names]
            with formatter.section(folder.capitalize()):
                formatter.write_dl(rows)
