"""Reading the shell's lines from a terminal."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory


def inputs(commands: click.Group, label: Callable[[], str]) -> Iterator[list[str]]:
    """The lines that were entered at once. There are several if they were pasted."""
    prompt: PromptSession[str] = PromptSession(
        history=_history(), completer=_Completer(commands), complete_while_typing=False
    )
    print("Type `help` for the commands, and Ctrl-D to leave.")
    while True:
        try:
            text = prompt.prompt(label())
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        yield text.split("\n")


def _history() -> History:
    try:
        path = Path(os.environ.get("KVCTL_HISTORY") or Path.home() / ".kvctl_history")
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))  # it will hold values
    except (OSError, RuntimeError):
        return InMemoryHistory()
    return FileHistory(path)


class _Completer(Completer):
    def __init__(self, commands: click.Group) -> None:
        self._commands = commands.commands

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterator[Completion]:
        *before, word = document.text_before_cursor.lstrip().split(" ")
        if before in ([], ["help"]):
            choices = list(self._commands)
        else:
            params = self._commands[before[0]].params if before[0] in self._commands else []
            choices = [name for param in params for name in param.opts if name.startswith("--")]
        for choice in choices:
            if choice.startswith(word):
                yield Completion(choice, -len(word))
