"""A node's log, on standard error: lines for people, or JSON Lines."""

import json
import logging

from kvstore.text import format_time

_DENIALS_A_MINUTE = 10


def configure(node: int, format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json(node) if format == "json" else Text(f"node {node}: "))
    handler.addFilter(_DenialLimit())
    logging.basicConfig(level=logging.INFO, handlers=[handler])


class Text(logging.Formatter):
    def __init__(self, speaker: str = "") -> None:
        super().__init__(f"%(asctime)s %(levelname)-7s {speaker}%(message)s")

    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        return format_time(int(record.created * 1e9))


class _DenialLimit(logging.Filter):
    """Keeps callers from filling the disk. Each user has a share, so none can hide another."""

    def __init__(self) -> None:
        super().__init__()
        self._minute = 0
        self._logged: dict[str, set[str]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if (user := getattr(record, "denied_user", None)) is None:
            return True
        if (minute := int(record.created // 60)) != self._minute:
            self._minute, self._logged = minute, {}
        logged, message = self._logged.setdefault(user, set()), record.getMessage()
        if message in logged or len(logged) == _DENIALS_A_MINUTE:
            return False
        logged.add(message)
        if len(logged) == _DENIALS_A_MINUTE:
            record.msg, record.args = f"{message} (no more like it are logged this minute)", ()
        return True


class _Json(logging.Formatter):
    def __init__(self, node: int) -> None:
        super().__init__()
        self._node = node

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": format_time(int(record.created * 1e9)),
            "level": record.levelname.lower(),
            "node": self._node,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
