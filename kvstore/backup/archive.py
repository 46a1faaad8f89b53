"""A backup's folder. Only the layers in its manifest count, and that is replaced atomically."""

import fcntl
import hashlib
import heapq
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from kvstore.backup.layers import LayerWriter, Row, read_rows
from kvstore.errors import InvalidRequest, Unavailable
from kvstore.exchange.external_sort import last_by_key
from kvstore.files import replacing, sync_folder
from kvstore.text import format_time

FORMAT = 1
MANIFEST = "manifest.json"
_KEY = itemgetter(0)


@dataclass(frozen=True)
class Layer:
    file: str
    earliest: int
    """It covers the versions from here up to `version`."""
    version: int
    rows: int
    size: int
    sha256: str

    def __str__(self) -> str:
        last = f"{self.version} ({format_time(self.version)})"
        if self.earliest == self.version:
            return last
        return f"{self.earliest} ({format_time(self.earliest)}) to {last}"


class Archive:
    def __init__(self, folder: Path, cluster: str = "") -> None:
        self.folder, self.cluster = folder, cluster
        self.layers: list[Layer] = []

    @staticmethod
    def open(folder: Path) -> "Archive":
        """Reads all of it once, so that any damage shows now."""
        archive = Archive(folder)
        if not (folder / MANIFEST).is_file():
            raise InvalidRequest(f"{folder} holds no finished backup: it has no {MANIFEST}")
        archive._read_manifest()
        for layer in archive.layers:
            archive._verify(layer)
        return archive

    @staticmethod
    @contextmanager
    def extending(folder: Path, cluster: str) -> Iterator["Archive"]:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        sync_folder(folder.absolute().parent)
        lock = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Unavailable(f"another backup is being written to {folder}") from None
            yield Archive._open_or_begin(folder, cluster)
        finally:
            os.close(lock)

    @staticmethod
    def _open_or_begin(folder: Path, cluster: str) -> "Archive":
        if (folder / MANIFEST).exists():
            if (archive := Archive.open(folder)).cluster != cluster:
                raise InvalidRequest(f"{folder} is another cluster's backup; use a new folder")
            return archive
        for name in os.listdir(folder):
            if not name.startswith(".") and name not in (_file_name(1), "lost+found"):
                raise InvalidRequest(
                    f"{folder} has other files and no {MANIFEST}; use a new folder"
                )
        return Archive(folder, cluster)

    @property
    def version(self) -> int:
        return self.layers[-1].version if self.layers else 0

    @contextmanager
    def new_layer(self, earliest: int, version: int) -> Iterator[LayerWriter]:
        name = _file_name(len(self.layers) + 1)
        with replacing(self.folder / name, 0o600) as file:
            yield (writer := LayerWriter(file))
            writer.flush()
        digest = writer.digest.hexdigest()
        self.layers.append(Layer(name, earliest, version, writer.rows, writer.size, digest))
        self._write_manifest()

    def check_covers(self, version: int) -> None:
        if not any(layer.earliest <= version <= layer.version for layer in self.layers):
            raise InvalidRequest(
                f"the backup does not cover version {version} ({format_time(version)}); "
                f"`kvctl restore --check` lists what it does. Its newest is {self.version}"
            )

    def state_at(self, version: int) -> Iterator[Row]:
        """In key order."""
        first, *later = (x for x in self.layers if x.earliest <= version)
        changes = (
            r for x in later for r in read_rows(self.folder / x.file) if r.version <= version
        )
        with last_by_key(changes) as newer:
            rows = heapq.merge(map(Row._make, newer), read_rows(self.folder / first.file), key=_KEY)
            for _, both in groupby(rows, _KEY):
                if not (row := next(both)).is_deletion:
                    yield row

    def _write_manifest(self) -> None:
        layers = [
            asdict(layer) | {"earliest": str(layer.earliest), "version": str(layer.version)}
            for layer in self.layers
        ]
        content = {"format": FORMAT, "cluster": self.cluster, "layers": layers}
        text = json.dumps({**content, "sha256": _digest(content)}, indent=1)
        with replacing(self.folder / MANIFEST, 0o600) as file:
            file.write(text.encode() + b"\n")

    def _read_manifest(self) -> None:
        try:
            content = json.loads((self.folder / MANIFEST).read_bytes())
            if content.pop("sha256") != _digest(content):
                raise ValueError
            if content["format"] != FORMAT:
                raise InvalidRequest(
                    f"{self.folder} is in format {content['format']}, and this kvstore reads "
                    f"format {FORMAT}; use the release that wrote it, or a later one"
                )
            self.cluster = content["cluster"]
            self.layers = [
                Layer(**fields | {name: int(fields[name]) for name in ("earliest", "version")})
                for fields in content["layers"]
            ]
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise self._damaged(f"{MANIFEST} fails its checksum") from None

    def _verify(self, layer: Layer) -> None:
        path = self.folder / layer.file
        if not path.is_file():
            raise self._damaged(f"{layer.file} is missing")
        if (size := path.stat().st_size) != layer.size:
            raise self._damaged(f"{layer.file} has {size:,} bytes instead of {layer.size:,}")
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != layer.sha256:
                raise self._damaged(f"{layer.file} fails its checksum")

    def _damaged(self, what: str) -> InvalidRequest:
        return InvalidRequest(
            f"the backup in {self.folder} is damaged: {what}; nothing was written"
        )


def _file_name(number: int) -> str:
    return f"{number:06}.layer"


def _digest(content: object) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
