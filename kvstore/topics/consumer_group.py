"""What the store keeps for a consumer group: its position in a topic, and its open deliveries.

One consumer at a time holds the group's lock. It takes a page of messages by moving the group's
position past them and writing a *delivery* record for each, in one commit. To acknowledge is to
delete that record, so a transaction can do it, and only once.
"""

from google.protobuf.message import DecodeError

from kvstore.client import records
from kvstore.client.records import Records
from kvstore.client.transactions import outbox
from kvstore.client.values import Entry
from kvstore.errors import ConditionFailed, OutcomeUnknown, Unavailable
from kvstore.locks.lock import Lock
from kvstore.protocol.keyspace import SYSTEM
from kvstore.text import escape
from kvstore.topics.message import Message
from kvstore.v1.records_pb2 import GroupPosition, StoredMessage
from txn import limits, queues
from txn.spans import Span, after
from txn.v1.data_pb2 import Op

DEAD_SUFFIX = b".dead"
_PAGE_MESSAGES = 200
_LONGEST_REASON = 500


class ConsumerGroup:
    def __init__(self, store: Records, topic: bytes, name: bytes, ttl: float) -> None:
        self._store = store
        self._topic, self._name = topic, name
        full_name = b"%d/%b/%b" % (len(topic), topic, name)
        self._queue = outbox.queue_of(topic)
        self._position_key = SYSTEM + b"group/" + full_name
        self._deliveries = SYSTEM + b"delivery/" + full_name + b"\0"
        self._position = GroupPosition()
        self.lock = Lock(store, full_name, ttl, None, kind=b"group")

    @property
    def unread(self) -> Span:
        return records.under(self._queue, after(self._position.taken))

    def delivery_key(self, id: bytes) -> bytes:
        return self._deliveries + id

    async def load_position(self) -> bytes:
        """Returns an id before which all messages are acknowledged."""
        stored = await self._store.value(self._position_key)
        self._position = GroupPosition.FromString(stored or b"")
        return self._position.unacknowledged

    async def deliveries(self, start: bytes) -> list[Entry]:
        """A page of the delivery records, from the message with id `start` on."""
        return (await self._store.page(records.under(self._deliveries, start), _PAGE_MESSAGES))[0]

    async def oldest_delivery(self) -> tuple[Entry | None, int]:
        """The first delivery record, if there is one, and the version that it was read at."""
        span = records.under(self._deliveries, self._position.unacknowledged)
        found, version = await self._store.page(span, 1)
        self._position.unacknowledged = id_of(found[0]) if found else self._position.taken
        return found[0] if found else None, version

    async def take_page(self) -> tuple[list[Entry], int]:
        """The next messages, if there are any, and the version that they were read at."""
        found, version = await self._store.page(self.unread, _PAGE_MESSAGES)
        if found:
            self._position.taken = id_of(found[-1])
            await self._write(
                records.put(self._position_key, self._position.SerializeToString()),
                *(records.put(self.delivery_key(id_of(entry)), b"0") for entry in found),
            )
        return found, version

    async def entry(self, id: bytes) -> Entry | None:
        return await self._store.entry(self._queue + id)

    async def attempts(self, id: bytes) -> int | None:
        """How many the delivery record has counted. None if the message is acknowledged."""
        counted = await self._store.value(self.delivery_key(id))
        return None if counted is None else int(counted)

    async def set_attempts(self, id: bytes, attempts: int) -> None:
        record = self.delivery_key(id)
        await self._write(records.alive(record), records.put(record, b"%d" % attempts))

    async def drop(self, id: bytes) -> None:
        await self._write(records.delete(self.delivery_key(id)))

    async def ack_all(self, messages: list[Message]) -> None:
        await self._store.write(*(records.delete(message.requirement()[0]) for message in messages))

    async def dead_letter(self, message: Message, reason: str) -> None:
        """Moves the message to the topic of dead letters now, whatever attempts it has left."""
        stored = outbox.encode(message.payload, message.key, message.headers)
        await self.dead_letter_stored(bytes.fromhex(message.id), stored, reason)

    async def dead_letter_stored(self, id: bytes, stored: bytes, reason: str) -> None:
        message, record = decode(stored), self.delivery_key(id)
        message.headers.update(
            original_id=id.hex(),
            group=escape(self._name),
            reason=escape(reason.encode(errors="replace"))[:_LONGEST_REASON],
        )
        encoded = message.SerializeToString(deterministic=True)
        key = outbox.new_key(self._topic + DEAD_SUFFIX, outbox.Tags(self._store.session.random))
        publish = records.put(key, encoded if len(encoded) <= limits.VALUE_BYTES else stored)
        await self._write(records.alive(record), records.delete(record), publish)

    async def _write(self, *ops: Op) -> None:
        """Fails unless this consumer still holds the lock."""
        lease = self.lock.requirement()[0]
        try:
            await self._store.write(*ops, records.alive(lease))
        except BaseException as error:
            if not (isinstance(error, ConditionFailed) and error.record != lease):
                # The write may still be under way. Once the lease has gone, it can do no harm.
                self.lock.give_up()
            if isinstance(error, OutcomeUnknown):
                raise Unavailable(f"no message could be taken: {error}") from None
            raise


def decode(stored: bytes) -> StoredMessage:
    try:
        return StoredMessage.FromString(stored)
    except DecodeError:  # another client wrote it, and it must not block the group
        return StoredMessage(payload=stored)


def id_of(entry: Entry) -> bytes:
    """The message's id, from its entry in the topic or from its delivery record."""
    return entry.key[-queues.TICKET_BYTES :]
