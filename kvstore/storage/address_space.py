"""How much address space an LMDB file gets, which is the most that it can grow to.

It is reserved when the file is opened, because growing a map would invalidate open transactions.
"""

import mmap
import resource
from pathlib import Path

from kvstore.text import format_size

_MOST_BYTES = 1 << 40
_STEP_BYTES = 1 << 20
_LOG_SHARE, _STATE_SHARE = 8, 2
"""The log takes an eighth of what is free, and the state half. The heap needs room too."""


def map_bytes(path: Path) -> int:
    """LMDB maps more than this if the file is bigger already."""
    share = _LOG_SHARE if path.stem == "log" else _STATE_SHARE
    return max(_STEP_BYTES, _free_bytes(share * _MOST_BYTES) // share)


def shortage() -> str:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return "this process has too little address space left; give the node a process of its own"
    return (
        f"address space is limited to {format_size(limit)}; raise that limit (ulimit -v, or "
        "LimitAS in systemd) and start the node again"
    )


def full(path: Path, mapped_bytes: int) -> str:
    remedy = shortage() if mapped_bytes < _MOST_BYTES else "a node holds no more, so add nodes"
    return f"{path} has filled the {format_size(mapped_bytes)} that are mapped for it: {remedy}"


def _free_bytes(most: int) -> int:
    """The largest size that can be mapped, up to `most`. It can only be found by trying."""
    if _can_map(most):
        return most
    low, high = 0, most // _STEP_BYTES
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _can_map(middle * _STEP_BYTES) else (low, middle)
    return low * _STEP_BYTES


def _can_map(size: int) -> bool:
    try:
        mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=0).close()
    except (OSError, OverflowError):
        return False
    return True
