"""An order and its event commit together, and a consumer counts each event exactly once."""

import json
import uuid

import kvstore


def place_order(tx: kvstore.Transaction, order_id: str, total: int) -> str:
    tx.put(f"order/{order_id}", json.dumps({"total": total}))
    tx.publish(TOPIC, json.dumps({"order": order_id, "total": total}), key=order_id)
    return order_id


def book_revenue(tx: kvstore.Transaction, message: kvstore.Message) -> None:
    tx.add(REVENUE, json.loads(message.payload)["total"])
    tx.ack(message)


RUN = uuid.uuid4().hex
TOPIC, REVENUE = f"orders-{RUN}", f"revenue/{RUN}"

with kvstore.connect() as db:
    for request, total in ("a", 30), ("b", 12), ("a", 30):  # the first request comes twice
        db.transact(place_order, uuid.uuid4().hex, total, idempotency_key=f"{RUN}/{request}")

    with db.subscribe(TOPIC, "accounting") as messages:
        for _ in range(2):
            db.transact(book_revenue, next(messages))
    print("revenue:", int(db.get(REVENUE) or 0))
