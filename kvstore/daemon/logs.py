"""A node's log, on standard error: lines for people, or JSON Lines."""

import json
import logging

from kvstore.text import format_time


def configure(node: int, format: str) -> None:
    handler = logging.StreamHandler()
    text = f"%(asctime)s.%(msecs)03d %(levelname)-7s node {node}: %(message)s"
    is_json = format == "json"
    handler.setFormatter(_Json(node) if is_json else logging.Formatter(text, "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.INFO, handlers=[handler])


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
