from txn.v1 import commands_pb2 as _commands_pb2
from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Member(_message.Message):
    __slots__ = ("id", "address", "directory_id")
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    DIRECTORY_ID_FIELD_NUMBER: _ClassVar[int]
    id: int
    address: str
    directory_id: bytes
    def __init__(self, id: _Optional[int] = ..., address: _Optional[str] = ..., directory_id: _Optional[bytes] = ...) -> None: ...

class RangeDescriptor(_message.Message):
    __slots__ = ("id", "span", "replicas")
    ID_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    id: int
    span: _data_pb2.Span
    replicas: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, id: _Optional[int] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., replicas: _Optional[_Iterable[int]] = ...) -> None: ...

class Charter(_message.Message):
    __slots__ = ("name", "members", "ranges", "max_clock_offset_ns")
    NAME_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    RANGES_FIELD_NUMBER: _ClassVar[int]
    MAX_CLOCK_OFFSET_NS_FIELD_NUMBER: _ClassVar[int]
    name: str
    members: _containers.RepeatedCompositeFieldContainer[Member]
    ranges: _containers.RepeatedCompositeFieldContainer[RangeDescriptor]
    max_clock_offset_ns: int
    def __init__(self, name: _Optional[str] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., ranges: _Optional[_Iterable[_Union[RangeDescriptor, _Mapping]]] = ..., max_clock_offset_ns: _Optional[int] = ...) -> None: ...

class Identity(_message.Message):
    __slots__ = ("format", "node", "cluster_name", "charter")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_NAME_FIELD_NUMBER: _ClassVar[int]
    CHARTER_FIELD_NUMBER: _ClassVar[int]
    format: int
    node: Member
    cluster_name: str
    charter: Charter
    def __init__(self, format: _Optional[int] = ..., node: _Optional[_Union[Member, _Mapping]] = ..., cluster_name: _Optional[str] = ..., charter: _Optional[_Union[Charter, _Mapping]] = ...) -> None: ...

class EntryId(_message.Message):
    __slots__ = ("term", "position")
    TERM_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    term: int
    position: int
    def __init__(self, term: _Optional[int] = ..., position: _Optional[int] = ...) -> None: ...

class HardState(_message.Message):
    __slots__ = ("term", "vote", "commit", "base", "last")
    TERM_FIELD_NUMBER: _ClassVar[int]
    VOTE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    term: int
    vote: int
    commit: int
    base: EntryId
    last: EntryId
    def __init__(self, term: _Optional[int] = ..., vote: _Optional[int] = ..., commit: _Optional[int] = ..., base: _Optional[_Union[EntryId, _Mapping]] = ..., last: _Optional[_Union[EntryId, _Mapping]] = ...) -> None: ...

class ReplicaState(_message.Message):
    __slots__ = ("range", "applied", "machine", "installing")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    INSTALLING_FIELD_NUMBER: _ClassVar[int]
    range: RangeDescriptor
    applied: EntryId
    machine: _commands_pb2.MachineState
    installing: bool
    def __init__(self, range: _Optional[_Union[RangeDescriptor, _Mapping]] = ..., applied: _Optional[_Union[EntryId, _Mapping]] = ..., machine: _Optional[_Union[_commands_pb2.MachineState, _Mapping]] = ..., installing: _Optional[bool] = ...) -> None: ...

class SnapshotChunk(_message.Message):
    __slots__ = ("state", "rows", "last")
    class Row(_message.Message):
        __slots__ = ("table", "key", "value")
        TABLE_FIELD_NUMBER: _ClassVar[int]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        table: str
        key: bytes
        value: bytes
        def __init__(self, table: _Optional[str] = ..., key: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...
    STATE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    state: bytes
    rows: _containers.RepeatedCompositeFieldContainer[SnapshotChunk.Row]
    last: bool
    def __init__(self, state: _Optional[bytes] = ..., rows: _Optional[_Iterable[_Union[SnapshotChunk.Row, _Mapping]]] = ..., last: _Optional[bool] = ...) -> None: ...
