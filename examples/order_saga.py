"""An order as a saga: take stock in this store, charge a card, ship. One card is declined."""

import asyncio
import uuid

import kvstore
from kvstore.saga import Context, FinalFailure, Saga, Worker

order = Saga("example-order", deadline=300)
charges: dict[str, int] = {}  # stands for a payment service, which knows idempotency keys


@order.step(transactional=True)
async def take_stock(ctx: Context) -> None:
    ctx.tx.add("stock/lamps", -ctx.input["lamps"], minimum=0)


@take_stock.compensation
async def return_stock(ctx: Context) -> None:
    ctx.tx.add("stock/lamps", ctx.input["lamps"])


@order.step(attempts=3, timeout=30)
async def charge(ctx: Context) -> dict[str, str]:
    if ctx.input["card"] == "expired":
        raise FinalFailure("the card has expired")
    charges.setdefault(ctx.idempotency_key, 20 * ctx.input["lamps"])
    return {"payment": ctx.idempotency_key}


@charge.compensation
async def refund(ctx: Context) -> None:
    charges[ctx.step_key] = 0  # whether or not the charge arrived, or has yet to


@order.step(irreversible=True)
def ship(ctx: Context) -> str:
    return f"parcel for payment {ctx.results['charge']['payment']}"


async def main() -> None:
    async with kvstore.aio.connect() as db:
        await db.put("stock/lamps", "10")
        working, states = asyncio.create_task(Worker(db, [order]).run()), []
        for card in "good", "expired":
            await order.start(db, id := uuid.uuid4().hex, {"lamps": 2, "card": card})
            states.append(str((await order.wait(db, id)).state))
        working.cancel()
        await asyncio.wait([working])
        left = int(await db.get("stock/lamps") or 0)
        print(f"{states}, {left} lamps left, {sum(charges.values())} charged")


asyncio.run(main())
