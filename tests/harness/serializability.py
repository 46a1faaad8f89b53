"""Anomalies in a history of transactions that read lists and append to them.

Every element is appended once, so the longest read of a key shows the order of its writers. That
gives the dependencies between transactions, and a cycle among them is an anomaly (Adya's names):

    ww  B appended right after A      G0        a cycle of ww
    wr  B read what A appended last   G1c       of ww and wr
    rw  B appended right after what   G-single  with one rw
        A read                        G2        with more

G1a is a read of an aborted append, and G1b of a transaction's unfinished work.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field


@dataclass(eq=False)
class Transaction:
    steps: list = field(default_factory=list)
    """("read", key, elements) and ("append", key, element)."""
    outcome: str = "committed"
    """Or aborted, or unknown."""
    began: float = 0
    ended: float = math.inf

    def appended(self, key):
        return [element for kind, k, element in self.steps if (kind, k) == ("append", key)]

    def outside_reads(self):
        """What it read, without its own appends. None for a read that lacks them."""
        own = defaultdict(list)
        for kind, key, value in self.steps:
            if kind == "append":
                own[key].append(value)
            else:
                cut = len(value) - len(own[key])
                yield key, value[:cut] if cut >= 0 and value[cut:] == own[key] else None


def anomalies(transactions, real_time=False):
    """The kinds that occur, each with an example."""
    found = {}
    writer = {(k, e): t for t in transactions for kind, k, e in t.steps if kind == "append"}
    # Even a transaction that failed must have read a consistent state.
    reads = [(t, key, seen) for t in transactions for key, seen in t.outside_reads()]
    for t, key, seen in reads:
        if problem := _problem_with(key, seen, writer):
            found.setdefault(problem, t)
    if found:
        return found

    order = defaultdict(list)
    for _, key, seen in reads:
        order[key] = max(order[key], seen, key=len)
    for t, key, seen in reads:
        if order[key][: len(seen)] != seen:
            return {"lost update": t}
    acknowledged = [t for t in transactions if t.outcome == "committed"]
    for t, key, seen in reads:
        for earlier in acknowledged:
            if earlier.ended < t.began and not set(earlier.appended(key)) <= set(seen):
                found.setdefault("stale read", t)

    edges = _dependencies(reads, order, writer)
    for name, kinds in ("G0", ["ww"]), ("G1c", ["ww", "wr"]), ("G2", ["ww", "wr", "rw"]):
        if cycle := _cycle([edge for kind in kinds for edge in edges[kind]]):
            return found | {"G-single" if name == "G2" and _one_rw(edges) else name: cycle}
    if real_time:
        before = [(a, b) for a in acknowledged for b in acknowledged if a.ended < b.began]
        if cycle := _cycle([*before, *edges["ww"], *edges["wr"], *edges["rw"]]):
            found["real-time cycle"] = cycle
    return found


def _problem_with(key, seen, writer):
    if seen is None:
        return "own append missing"
    if len(set(seen)) < len(seen):
        return "doubled append"
    if any((key, element) not in writer for element in seen):
        return "invented element"
    if any(writer[key, element].outcome == "aborted" for element in seen):
        return "G1a"
    if seen and writer[key, seen[-1]].appended(key)[-1] != seen[-1]:
        return "G1b"
    return None


def _dependencies(reads, order, writer):
    edges = {"ww": [], "wr": [], "rw": []}
    unseen = defaultdict(list)  # writers that come after all that was ever read
    for (key, element), t in writer.items():
        if t.outcome == "committed" and element not in order[key]:
            unseen[key].append(t)
    following = {}  # by key and length: who appended next
    for key in list(order):
        writers = [writer[key, element] for element in order[key]]
        for length in range(len(writers) + 1):
            following[key, length] = writers[length : length + 1] or unseen[key]
            if length:
                edges["ww"] += [(writers[length - 1], t) for t in following[key, length]]
    for reader, key, seen in reads:
        if seen:
            edges["wr"].append((writer[key, seen[-1]], reader))
        edges["rw"] += [(reader, other) for other in following[key, len(seen)]]
    return {kind: [(a, b) for a, b in pairs if a is not b] for kind, pairs in edges.items()}


def _successors(edges):
    graph = defaultdict(dict)
    for a, b in edges:
        graph[a][b] = None
    return graph


def _cycle(edges):
    graph, finished = _successors(edges), set()
    for root in list(graph):
        path, pending = {root: None}, [iter(graph[root])]
        while pending:
            node = next(pending[-1], None)
            if node is None:
                finished.add(path.popitem()[0])
                pending.pop()
            elif node in path:
                return list(path)[list(path).index(node) :]
            elif node not in finished:
                path[node] = None
                pending.append(iter(graph[node]))
    return None


def _one_rw(edges):
    graph = _successors(edges["ww"] + edges["wr"])
    for reader, overwriter in edges["rw"]:
        reached, frontier = {overwriter}, [overwriter]
        while frontier:
            new = [node for node in graph[frontier.pop()] if node not in reached]
            reached.update(new)
            frontier += new
        if reader in reached:
            return True
    return False
