from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class StoredMessage(_message.Message):
    __slots__ = ("key", "payload", "headers")
    class HeadersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    KEY_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    payload: bytes
    headers: _containers.ScalarMap[str, str]
    def __init__(self, key: _Optional[bytes] = ..., payload: _Optional[bytes] = ..., headers: _Optional[_Mapping[str, str]] = ...) -> None: ...

class GroupPosition(_message.Message):
    __slots__ = ("taken", "unacknowledged")
    TAKEN_FIELD_NUMBER: _ClassVar[int]
    UNACKNOWLEDGED_FIELD_NUMBER: _ClassVar[int]
    taken: bytes
    unacknowledged: bytes
    def __init__(self, taken: _Optional[bytes] = ..., unacknowledged: _Optional[bytes] = ...) -> None: ...

class FeedPosition(_message.Message):
    __slots__ = ("prefix", "version", "snapshot_from")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FROM_FIELD_NUMBER: _ClassVar[int]
    prefix: bytes
    version: int
    snapshot_from: bytes
    def __init__(self, prefix: _Optional[bytes] = ..., version: _Optional[int] = ..., snapshot_from: _Optional[bytes] = ...) -> None: ...
