"""Three workers take turns to lead. The fence keeps one that has been replaced from writing."""

import asyncio

import kvstore


async def worker(db: kvstore.aio.Client, name: str) -> int:
    async with db.lock("scheduler", ttl=5) as leadership:
        async with db.transaction() as tx:
            tx.put("scheduler/leader", name)
            tx.fence(leadership)
        # A real one would lead until `await leadership.wait_lost()` returns.
        return leadership.token


async def main() -> None:
    async with kvstore.aio.connect() as db:
        tokens = await asyncio.gather(*(worker(db, name) for name in ("a", "b", "c")))
        print("terms of office:", len(set(tokens)))


asyncio.run(main())
