"""cluster.toml."""

import difflib
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvstore.errors import ConfigError
from kvstore.text import parse_address, parse_duration, parse_size
from kvstore.textfile import read_lines
from txn import limits


@dataclass(frozen=True)
class NodeConfig:
    id: int
    address: str
    listen: str | None = None
    http: str | None = None
    zone: str = ""

    @property
    def bind_address(self) -> str:
        return self.listen or self.address


@dataclass(frozen=True)
class Config:
    """Durations are seconds."""

    nodes: tuple[NodeConfig, ...]
    name: str = ""
    data_dir: Path = Path("data")
    replicas: int = 3
    """Or as many as there are nodes, if that is fewer."""
    splits: tuple[bytes, ...] = ()
    max_clock_offset: float = 0.25
    history: float = 3600.0
    log_retention: int = 16 * limits.MIB
    range_max_size: int = 64 * limits.MIB
    range_max_load: int = 1000
    dead_after: float = 300.0
    snapshot_rate: int = 32 * limits.MIB
    """Bytes a second."""
    feed_hold: float = 86400.0
    message_retention: float = 7 * 86400.0
    idempotency_window: float = 86400.0
    certs: Path | None = None
    insecure: bool = False
    log_format: str = "text"

    def node(self, id: int) -> NodeConfig:
        for node in self.nodes:
            if node.id == id:
                return node
        known = ", ".join(str(node.id) for node in self.nodes)
        raise ConfigError(f"the configuration has no node {id}; its nodes are {known}")

    def directory_of(self, id: int) -> Path:
        return self.data_dir / f"node-{id}"

    def certs_of(self, id: int) -> Path | None:
        return self.certs and self.certs / f"node-{id}"


def load(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            document = tomllib.loads("\n".join(read_lines(file)))
        return _parse(document, path.absolute().parent)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}; check --config") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path} has lists or tables that are nested too deeply") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def _parse(document: dict[str, Any], folder: Path) -> Config:
    sections = _read_table(document, {"cluster": _table, "node": _node_tables}, "the file")
    settings = _read_table(sections.get("cluster", {}), _CLUSTER_KEYS, "[cluster]")
    nodes = tuple(_parse_node(table, n) for n, table in enumerate(sections.get("node", []), 1))
    if not nodes:
        raise ValueError("there is no node; add a [[node]] with an id and an address")
    for name in "id", "address":
        values = [getattr(node, name) for node in nodes]
        for value in values:
            if values.count(value) > 1:
                raise ValueError(f"two nodes have the {name} {value}; give each its own")
    settings["data_dir"] = folder / Path(settings.get("data_dir", "data")).expanduser()
    if "certs" in settings:
        settings["certs"] = folder / Path(settings["certs"]).expanduser()
        if settings.get("insecure"):
            raise ValueError("it has both `certs` and `insecure = true`; take one out")
    return Config(nodes, **settings)


def _parse_node(table: dict[str, Any], number: int) -> NodeConfig:
    place = f"[[node]] number {number}"
    values = _read_table(table, _NODE_KEYS, place)
    for name in "id", "address":
        if name not in values:
            raise ValueError(f"{place} has no {name}; every node needs an id and an address")
    return NodeConfig(**values)


def _read_table(
    table: dict[str, Any], readers: Mapping[str, Callable[[Any], Any]], place: str
) -> dict[str, Any]:
    values = {}
    for key, value in table.items():
        if key not in readers:
            close = difflib.get_close_matches(key.lower(), readers, n=1)
            advice = f"did you mean '{close[0]}'?" if close else f"it takes {', '.join(readers)}"
            raise ValueError(f"unknown key {key!r} in {place}; {advice}")
        try:
            values[key] = readers[key](value)
        except ValueError as error:
            raise ValueError(f"{key} in {place}: {error}") from None
    return values


def _table(value: object) -> object:
    if not isinstance(value, dict):
        raise ValueError("it must be a section, written [cluster]")
    return value


def _node_tables(value: object) -> object:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise ValueError("each node must be a section of its own, written [[node]]")
    return value


def _text(value: object) -> str:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError(f"{value!r} must be printable text, in quotes")
    return value


def _count(value: object) -> int:
    if type(value) is not int or not 0 < value < 1 << 31:
        raise ValueError(f"{value!r} must be a whole number from 1 to {(1 << 31) - 1}, unquoted")
    return value


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{value!r} must be true or false, unquoted")
    return value


def _log_format(value: object) -> object:
    if value not in ("text", "json"):
        raise ValueError(f'{value!r} must be "text" or "json"')
    return value


def _address(value: object) -> str:
    return parse_address(str(value))


def _duration(least: str, most: str) -> Callable[[object], float]:
    def read(value: object) -> float:
        seconds = parse_duration(str(value))
        if not parse_duration(least) <= seconds <= parse_duration(most):
            raise ValueError(f"{value!r} must be between {least} and {most}")
        return seconds

    return read


def _size(least: str) -> Callable[[object], int]:
    def read(value: object) -> int:
        size = parse_size(str(value))
        if size < parse_size(least):
            raise ValueError(f"{value!r} must be at least {least}")
        return size

    return read


def _splits(value: object) -> tuple[bytes, ...]:
    if not isinstance(value, list) or not all(isinstance(key, str) for key in value):
        raise ValueError('it must be a list of keys, like ["h", "p"]')
    keys = [key.encode() for key in value]
    if not all(0 < len(key) <= limits.KEY_BYTES for key in keys):
        raise ValueError(f"each key must be 1 to {limits.KEY_BYTES:,} bytes long")
    if len(set(keys)) < len(keys):
        raise ValueError("a key is listed twice; remove one")
    return tuple(sorted(keys))


_CLUSTER_KEYS: dict[str, Callable[[Any], Any]] = {
    "name": _text,
    "data_dir": _text,
    "replicas": _count,
    "splits": _splits,
    "max_clock_offset": _duration("1ms", "5s"),
    "history": _duration("1s", "3650d"),
    "log_retention": _size("0B"),
    "range_max_size": _size("1KiB"),
    "range_max_load": _count,
    "dead_after": _duration("1s", "3650d"),
    "feed_hold": _duration("0s", "3650d"),
    "message_retention": _duration("1s", "3650d"),
    "idempotency_window": _duration("1s", "3650d"),
    "snapshot_rate": _size("256KiB"),
    "certs": _text,
    "insecure": _flag,
    "log_format": _log_format,
}
_NODE_KEYS: dict[str, Callable[[Any], Any]] = {
    "id": _count,
    "address": _address,
    "listen": _address,
    "http": _address,
    "zone": _text,
}
