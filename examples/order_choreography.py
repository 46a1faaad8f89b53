"""The same order with no coordinator: each part reacts to the event of the one before."""

import asyncio
import uuid

import kvstore
from kvstore.saga import Choreography, Reaction, flow

orders = Choreography("example-orders")


@orders.on("example.placed")
async def take_stock(event: Reaction) -> None:
    if int(await event.tx.get("stock/lamps") or 0) < event.payload["lamps"]:
        event.publish("example.ended", "out of stock")
    else:
        event.tx.add("stock/lamps", -event.payload["lamps"])
        event.publish("example.reserved", event.payload)


@orders.on("example.reserved")
async def charge(event: Reaction) -> None:
    # This may run again, so a real payment service would be given the correlation id as its key.
    is_declined = event.payload["card"] == "expired"
    event.publish("example.declined" if is_declined else "example.paid", event.payload)


@orders.on("example.declined")
async def return_stock(event: Reaction) -> None:
    event.tx.add("stock/lamps", event.payload["lamps"])
    event.publish("example.ended", "declined")


@orders.on("example.paid")
async def ship(event: Reaction) -> None:
    event.publish("example.ended", "shipped")


async def main() -> None:
    async with kvstore.aio.connect() as db, db.subscribe("example.ended", "main") as endings:
        await db.put("stock/lamps", "10")
        running = asyncio.create_task(orders.run(db))
        for card in "good", "expired":
            async with db.transaction() as tx:
                orders.begin(
                    tx, id := uuid.uuid4().hex, "example.placed", {"lamps": 2, "card": card}
                )
            await (await anext(endings)).ack()
        running.cancel()
        await asyncio.wait([running])
        handlers = [event.handler for event in await flow(db, id) if event.what == "handled"]
        left = int(await db.get("stock/lamps") or 0)
        print(f"{[name.partition('.')[2] for name in handlers]}, {left} lamps left")


asyncio.run(main())
