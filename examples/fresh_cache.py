"""A copy of a prefix in memory. A watch from the version of a snapshot misses nothing."""

import kvstore


class Cache:
    def __init__(self, db: kvstore.Client, prefix: str) -> None:
        with db.snapshot() as view:
            self.values = {entry.key: entry.value for entry in view.scan(prefix)}
            self._watch = db.watch(prefix, after=view.version)

    def catch_up_to(self, version: int) -> None:
        """A server would run this loop for ever, on a thread."""
        while self._watch.position < version:
            for commit in self._watch.poll():
                for key, _, new in commit.changes:
                    if new is None:
                        del self.values[key]
                    else:
                        self.values[key] = new


with kvstore.connect() as db:
    db.delete_range("price/")
    db.put("price/apple", "3")
    cache = Cache(db, "price/")
    changed = db.atomic(kvstore.Delete("price/apple"), kvstore.Put("price/pear", "4"))
    cache.catch_up_to(changed.version)
    print("cached:", cache.values)
