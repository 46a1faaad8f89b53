"""What protobuf's messages lack: a copy, and easy access to a `oneof kind`."""

from typing import Any, TypeVar

from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

M = TypeVar("M", bound=Message)


def copy(message: M) -> M:
    """An independent copy. A field of a bigger message keeps all of that message in memory."""
    copied = type(message)()
    copied.CopyFrom(message)
    return copied


def fields_by_type(outer: type[Message]) -> dict[Any, str]:
    """For each message class that `outer.kind` can hold, the name of its field."""
    fields: Any = outer.DESCRIPTOR.oneofs_by_name["kind"].fields
    return {GetMessageClass(f.message_type): f.name for f in fields if f.message_type}


def content(outer: Message) -> Any:
    """The message in `outer.kind`, or None."""
    name = outer.WhichOneof("kind")
    return None if name is None else getattr(outer, name)
