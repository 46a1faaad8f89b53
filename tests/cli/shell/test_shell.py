"""The shell on a real pseudo-terminal."""

import os
import pty
import re
import select
import subprocess
import termios

import pytest

from kvstore.cli.shell import words
from tests.harness.processes import KVCTL, eventually


class Terminal:
    def __init__(self, cluster, history):
        self._screen = ""
        self.fd, far_end = pty.openpty()
        env = {**os.environ, "KVCTL_HISTORY": str(history), "TERM": "xterm"}
        env["PROMPT_TOOLKIT_NO_CPR"] = "1"
        command = [*KVCTL, "--endpoints", cluster.address(1)]
        self.process = subprocess.Popen(
            command, stdin=far_end, stdout=far_end, stderr=far_end, env=env
        )
        self._far_end = far_end
        self.expect("kv>")

    def type(self, keys, *expected):
        eventually(lambda: not termios.tcgetattr(self._far_end)[3] & termios.ICANON)
        os.write(self.fd, keys.encode())
        for text in expected:
            self.expect(text)

    def expect(self, text):
        while text not in self._screen:
            assert select.select([self.fd], [], [], 30)[0], f"{text!r} not in {self._screen!r}"
            self._screen += os.read(self.fd, 4096).decode()
            self._screen = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", self._screen)
        self._screen = self._screen.partition(text)[2]

    def close(self):
        self.process.kill()
        self.process.wait()
        os.close(self.fd)
        os.close(self._far_end)


@pytest.fixture
def shell(cluster, tmp_path):
    terminal = Terminal(cluster, tmp_path / "history")
    yield terminal
    terminal.close()


def test_the_prompt_shows_an_open_transaction(shell, db):
    shell.type("begin\r", "kv (txn)>")
    shell.type("put ann 'a b'\r", "\n", "kv (txn)>")
    assert db.get("ann") is None
    shell.type("commit\r", "version ", "kv>")
    assert db.get("ann") == b"a b"


def test_errors_and_ctrl_c_keep_the_shell_and_ctrl_d_rolls_back(shell, db):
    shell.type("nonsense\r", "Error: No such command", "kv>")
    shell.type("begin\r", "kv (txn)>")
    shell.type("put ann 1\r", "\n", "kv (txn)>")
    shell.type("commit\x03", "\n", "kv (txn)>")
    shell.type("\x04", "rolled back")
    assert shell.process.wait(30) == 0
    assert db.get("ann") is None


def test_completion_and_history(shell, tmp_path):
    shell.type("ad\t", "d")
    shell.type(" n 20\r", "\n20", "kv>")
    shell.type("\x1b[A", "add n 20")
    shell.type("\r", "\n40")
    assert "+add n 20" in (tmp_path / "history").read_text()


@pytest.mark.parametrize(
    "lines",
    [
        ["begin", "add ann -30", "add zoe 3O"],
        ["begin", "add ann -30", "add 'zoe 30"],
        ["begin --strcit", "add ann -30"],
    ],
    ids=["typo", "quote", "begin"],
)
def test_after_a_failed_line_only_rollback_is_accepted(shell, db, lines):
    for line in lines:
        shell.type(line + "\r", "\n", ">")
    shell.type("commit\r", "\n", ">")
    assert db.get("ann") is None
    shell.type("put max 1\r", "only `rollback` is accepted", "kv (failed txn)>")
    shell.type("rollback\r", "kv>")
    shell.type("add bob 1\r", "\n1")
    assert [entry.key for entry in db.scan()] == [b"bob"]


def test_a_transaction_goes_on_after_finding_a_key_absent(shell, db):
    shell.type(pasted("begin", "get ann", "put ann 1", "commit"), "not found", "version ")
    assert db.get("ann") == b"1"


def test_a_pasted_transaction_does_not_run_without_its_begin(shell, db):
    shell.type(pasted("begn", "add ann -30", "add zoe 30", "commit"), "No such command", "kv>")
    assert db.get("ann") is None


def pasted(*lines):
    return "\x1b[200~" + "\r".join(lines) + "\x1b[201~\r"


def test_json_is_stored_as_typed(shell, db):
    shell.type('put u {"name":"Ann"}\r', "version ")
    assert db.get("u") == b'{"name":"Ann"}'


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"a b": [1, "#", "it\'s"]}  x # y', ['{"a b": [1, "#", "it\'s"]}', "x"]),
        (r'["\\", "\"", "\u00e9é"]', [r'["\\", "\"", "\u00e9é"]']),
        ('--key={"id": 1.50}', ['--key={"id": 1.50}']),
        ("""'{"a": 1}' {\\"a\\":1} "[x]" """, ['{"a": 1}', '{"a":1}', "[x]"]),
        ('{user}:"a b" [ ]x [1]y a#b ""', ["{user}:a b", "[", "]x", "[1]y", "a#b", ""]),
    ],
)
def test_json_is_one_word_and_other_words_are_quoted_as_in_a_unix_shell(line, expected):
    assert words.split(line) == expected


@pytest.mark.parametrize(
    "word",
    ['{"a":1,}', "{'a':'b'}", '{a:"b"}', '{"a":1}}', '[1,"a",]', "[" * 100_000],
    ids=lambda word: word[:12],
)
def test_broken_json_is_refused_rather_than_stripped_of_its_quotes(word):
    with pytest.raises(ValueError, match=r"column 7 .*quote"):
        words.split(f"put u {word}")
