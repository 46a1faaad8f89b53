"""Idempotency keys. A write that has one also puts a *receipt* under it, and fails if there is one.

The cluster adds the write's results to the receipt as it commits, and deletes it when
`idempotency_window` is over.
"""

import hashlib
import json
from typing import Any

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.attempt import Attempt
from kvstore.client.records import Records
from kvstore.errors import ConditionFailed, InvalidRequest
from kvstore.keyspace import SYSTEM, USER, receipts_of
from kvstore.text import quote
from txn.v1.data_pb2 import Op, Outcome, Receipt, Write

_LONGEST_KEY = 1000
_TRANSACT = b"transact"


class IdempotencyKey:
    def __init__(self, key: Data, user: str) -> None:
        self._key = arguments.data(key, "idempotency key")
        if not 0 < len(self._key) <= _LONGEST_KEY:
            raise InvalidRequest(f"an idempotency key must be 1 to {_LONGEST_KEY:,} bytes long")
        self._record = receipts_of(user) + self._key

    async def commit(self, store: Records, write: Write) -> Outcome:
        """The outcome of `write`, or of the first write that had this key."""
        for op in write.ops:
            op.key = USER + op.key
        fingerprint = hashlib.sha256(write.SerializeToString(deterministic=True)).digest()
        receipt = Op(key=self._record, receipt=Receipt(fingerprint=fingerprint))
        while True:
            try:
                outcome = await store.write(receipt, *write.ops)
            except (ConditionFailed, InvalidRequest) as failure:
                # Whatever failed may have done so only because the first write has been applied.
                if first := await store.entry(self._record):
                    results = self._open(first.value, fingerprint).results
                    outcome = Outcome(version=first.version, results=results)
                elif failure.record == self._record:
                    continue  # it has just expired
                else:
                    raise
            for result in outcome.results:
                result.op -= 1
            return outcome

    async def recall(self, attempt: Attempt) -> list[Any]:
        """What an earlier `transact` returned, in a list that is empty if there was none."""
        (stored,) = await attempt.get_many(SYSTEM, [self._record[1:]], None)
        attempt.is_committed_by_caller = stored is None
        return [] if stored is None else [json.loads(self._open(stored, _TRANSACT).note)]

    def remember(self, attempt: Attempt, result: object) -> None:
        attempt.is_committed_by_caller = False
        try:
            note = json.dumps(result, allow_nan=False).encode()
        except (TypeError, ValueError, RecursionError) as error:
            message = f"with an idempotency key the result must fit in JSON ({error})"
            raise InvalidRequest(f"{message}; nothing was written") from None
        receipt = Receipt(fingerprint=_TRANSACT, note=arguments.value(note))
        attempt.receipt = Op(key=self._record, receipt=receipt)

    def _open(self, stored: bytes | None, fingerprint: bytes) -> Receipt:
        receipt = Receipt.FromString(stored or b"")
        if receipt.fingerprint != fingerprint:
            raise InvalidRequest(
                f"the idempotency key {quote(self._key)} has been used for a different call; "
                "give each its own"
            )
        return receipt
