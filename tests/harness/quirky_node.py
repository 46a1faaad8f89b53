"""A real node with something wrong with it. The product has no switches for that."""

import argparse
import json
import os
import signal
import sys
import time
from pathlib import Path

from kvstore import config
from kvstore.daemon import process
from kvstore.errors import NodeError
from kvstore.net.dialling import TcpNetwork
from txn import coordinator

parser = argparse.ArgumentParser()
parser.add_argument("config", type=Path)
parser.add_argument("id", type=int)
parser.add_argument("--clock-ms", type=float, default=0, help="how far ahead its clock is")
parser.add_argument(
    "--clock-file", type=Path, help="holds that number, and is read again and again"
)
parser.add_argument("--die-when-prepared", action="store_true", help="before it can tell anyone")
parser.add_argument("--proxies", type=Path, help="JSON: by address, the proxy to dial instead")
parser.add_argument("--join", action="store_true")
args = parser.parse_args()
offset_ns, next_look = int(args.clock_ms * 1e6), 0


def wall_ns():
    global offset_ns, next_look
    if args.clock_file and time.monotonic() > next_look:
        offset_ns = int(float(args.clock_file.read_text()) * 1e6)
        next_look = time.monotonic() + 0.05
    return time.time_ns() + offset_ns


def tally_and_die(votes):
    assert all(vote.prepared_at for vote in votes)
    os.kill(os.getpid(), signal.SIGKILL)


class Detours(TcpNetwork):
    def open(self, address, route):
        proxies = json.loads(args.proxies.read_text()) if args.proxies else {}
        return super().open(proxies.get(address, address), route)


process.TcpNetwork = Detours
if args.die_when_prepared:
    coordinator.tally = tally_and_die

try:
    process.serve(config.load(args.config), args.id, wall_ns, join=args.join)
except NodeError as error:
    sys.exit(f"Error: {error}")
