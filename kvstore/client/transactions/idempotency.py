"""Idempotency keys. A write that has one also puts a *receipt* under it, and fails if there is one.

The cluster adds the write's results to the receipt as it commits, and deletes it when
`idempotency_window` is over.
"""

import hashlib
import json
import warnings
from collections.abc import Sequence
from typing import Any

from kvstore.client import arguments
from kvstore.client.arguments import Data
from kvstore.client.records import Records
from kvstore.client.transactions import digests
from kvstore.client.transactions.attempt import Attempt
from kvstore.errors import ConditionFailed, InvalidRequest
from kvstore.protocol.keyspace import SYSTEM, USER, receipts_of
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
                    results = self._parse_receipt(first.value, fingerprint).results
                    outcome = Outcome(version=first.version, results=results)
                elif failure.record == self._record:
                    continue  # it has just expired
                else:
                    raise
            for result in outcome.results:
                result.op -= 1
            return outcome

    def _parse_receipt(self, stored: bytes | None, fingerprint: bytes) -> Receipt:
        receipt = Receipt.FromString(stored or b"")
        if receipt.fingerprint != fingerprint:
            raise InvalidRequest(
                f"the idempotency key {quote(self._key)} has been used for a different call; "
                "give each its own"
            )
        return receipt


class TransactKey(IdempotencyKey):
    """The key of a `transact`, whose writes cannot be compared without running its function.

    The receipt's note has three lines: the result in JSON, a digest of the call, and one of
    the caller's `fingerprint`. The digests are whitespace, because nodes of the first release drop
    new fields, and its clients require a fixed `Receipt.fingerprint` and a note that is JSON.
    """

    def __init__(self, key: Data, user: str, call_digest: bytes, request_digest: bytes) -> None:
        super().__init__(key, user)
        self._call_digest, self._request_digest = call_digest, request_digest

    @staticmethod
    def of(
        key: Data | None, fingerprint: Data | None, user: str, fn: object, args: Sequence[object]
    ) -> "TransactKey | None":
        """Call it before `fn` runs, which may change its arguments."""
        if key is None:
            if fingerprint is not None:
                raise InvalidRequest("a fingerprint needs an idempotency_key")
            return None
        request_digest = b""
        if fingerprint is not None:
            request_digest = digests.of_bytes(arguments.data(fingerprint, "fingerprint"))
        return TransactKey(key, user, digests.of_call(fn, args), request_digest)

    async def recall(self, attempt: Attempt) -> Receipt | None:
        """The receipt of an earlier `transact`, if there was one."""
        (stored,) = await attempt.get_many(SYSTEM, [self._record[1:]], None)
        attempt.is_committed_by_caller = stored is None
        return None if stored is None else self._parse_receipt(stored, _TRANSACT)

    def result_of(self, first: Receipt) -> Any:
        """Call it from `transact` itself, so that a warning points at the caller's line."""
        result, call_digest, request_digest, *_ = *first.note.split(b"\n"), b"", b""
        if request_digest and self._request_digest:
            if request_digest != self._request_digest:
                raise InvalidRequest(
                    f"the idempotency key {quote(self._key)} has been used with another "
                    "fingerprint; nothing was written"
                )
        elif len({call_digest, self._call_digest} - {b""}) == 2:
            warnings.warn(
                f"the idempotency key {quote(self._key)} has been used with another function or "
                "other arguments, so this call was not run and returns the first one's result; "
                "give each request its own key, and pass fingerprint= to make this an error",
                stacklevel=3,
            )
        return json.loads(result)

    def remember(self, attempt: Attempt, result: object) -> None:
        attempt.is_committed_by_caller = False
        try:
            note = json.dumps(result, allow_nan=False).encode()
        except (TypeError, ValueError, RecursionError) as error:
            message = f"with an idempotency key the result must fit in JSON ({error})"
            raise InvalidRequest(f"{message}; nothing was written") from None
        note = b"\n".join([note, self._call_digest, self._request_digest])
        receipt = Receipt(fingerprint=_TRANSACT, note=arguments.value(note))
        attempt.receipt = Op(key=self._record, receipt=receipt)
