from kvstore.v1 import admin_pb2 as _admin_pb2
from txn.v1 import commands_pb2 as _commands_pb2
from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Member(_message.Message):
    __slots__ = ("id", "address", "directory_id", "zone", "standing")
    class Standing(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ACTIVE: _ClassVar[Member.Standing]
        ADDED: _ClassVar[Member.Standing]
        JOINING: _ClassVar[Member.Standing]
        DRAINING: _ClassVar[Member.Standing]
        REMOVED: _ClassVar[Member.Standing]
    ACTIVE: Member.Standing
    ADDED: Member.Standing
    JOINING: Member.Standing
    DRAINING: Member.Standing
    REMOVED: Member.Standing
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    DIRECTORY_ID_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    id: int
    address: str
    directory_id: bytes
    zone: str
    standing: Member.Standing
    def __init__(self, id: _Optional[int] = ..., address: _Optional[str] = ..., directory_id: _Optional[bytes] = ..., zone: _Optional[str] = ..., standing: _Optional[_Union[Member.Standing, str]] = ...) -> None: ...

class Restoration(_message.Message):
    __slots__ = ("source", "began", "ended", "is_cleared")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    IS_CLEARED_FIELD_NUMBER: _ClassVar[int]
    source: str
    began: int
    ended: int
    is_cleared: bool
    def __init__(self, source: _Optional[str] = ..., began: _Optional[int] = ..., ended: _Optional[int] = ..., is_cleared: _Optional[bool] = ...) -> None: ...

class ClusterMetadata(_message.Message):
    __slots__ = ("edition", "members", "replicas", "least_voters", "users", "restoration", "version")
    EDITION_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    LEAST_VOTERS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    RESTORATION_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    edition: int
    members: _containers.RepeatedCompositeFieldContainer[Member]
    replicas: int
    least_voters: int
    users: _containers.RepeatedCompositeFieldContainer[_admin_pb2.User]
    restoration: Restoration
    version: int
    def __init__(self, edition: _Optional[int] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., replicas: _Optional[int] = ..., least_voters: _Optional[int] = ..., users: _Optional[_Iterable[_Union[_admin_pb2.User, _Mapping]]] = ..., restoration: _Optional[_Union[Restoration, _Mapping]] = ..., version: _Optional[int] = ...) -> None: ...

class RangeDescriptor(_message.Message):
    __slots__ = ("id", "span", "replicas", "learners", "generation", "right_id", "boundary", "freeze")
    class Boundary(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        AUTOMATIC: _ClassVar[RangeDescriptor.Boundary]
        KEPT: _ClassVar[RangeDescriptor.Boundary]
        UNWANTED: _ClassVar[RangeDescriptor.Boundary]
    AUTOMATIC: RangeDescriptor.Boundary
    KEPT: RangeDescriptor.Boundary
    UNWANTED: RangeDescriptor.Boundary
    class Freeze(_message.Message):
        __slots__ = ("left_id", "left_generation")
        LEFT_ID_FIELD_NUMBER: _ClassVar[int]
        LEFT_GENERATION_FIELD_NUMBER: _ClassVar[int]
        left_id: int
        left_generation: int
        def __init__(self, left_id: _Optional[int] = ..., left_generation: _Optional[int] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    LEARNERS_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    RIGHT_ID_FIELD_NUMBER: _ClassVar[int]
    BOUNDARY_FIELD_NUMBER: _ClassVar[int]
    FREEZE_FIELD_NUMBER: _ClassVar[int]
    id: int
    span: _data_pb2.Span
    replicas: _containers.RepeatedScalarFieldContainer[int]
    learners: _containers.RepeatedScalarFieldContainer[int]
    generation: int
    right_id: int
    boundary: RangeDescriptor.Boundary
    freeze: RangeDescriptor.Freeze
    def __init__(self, id: _Optional[int] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., replicas: _Optional[_Iterable[int]] = ..., learners: _Optional[_Iterable[int]] = ..., generation: _Optional[int] = ..., right_id: _Optional[int] = ..., boundary: _Optional[_Union[RangeDescriptor.Boundary, str]] = ..., freeze: _Optional[_Union[RangeDescriptor.Freeze, _Mapping]] = ...) -> None: ...

class Reshape(_message.Message):
    __slots__ = ("stamp", "range", "split_off", "left_size", "absorbed")
    STAMP_FIELD_NUMBER: _ClassVar[int]
    RANGE_FIELD_NUMBER: _ClassVar[int]
    SPLIT_OFF_FIELD_NUMBER: _ClassVar[int]
    LEFT_SIZE_FIELD_NUMBER: _ClassVar[int]
    ABSORBED_FIELD_NUMBER: _ClassVar[int]
    stamp: int
    range: RangeDescriptor
    split_off: RangeDescriptor
    left_size: int
    absorbed: RangeDescriptor
    def __init__(self, stamp: _Optional[int] = ..., range: _Optional[_Union[RangeDescriptor, _Mapping]] = ..., split_off: _Optional[_Union[RangeDescriptor, _Mapping]] = ..., left_size: _Optional[int] = ..., absorbed: _Optional[_Union[RangeDescriptor, _Mapping]] = ...) -> None: ...

class InitialConfig(_message.Message):
    __slots__ = ("name", "metadata", "ranges", "max_clock_offset_ns")
    NAME_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    RANGES_FIELD_NUMBER: _ClassVar[int]
    MAX_CLOCK_OFFSET_NS_FIELD_NUMBER: _ClassVar[int]
    name: str
    metadata: ClusterMetadata
    ranges: _containers.RepeatedCompositeFieldContainer[RangeDescriptor]
    max_clock_offset_ns: int
    def __init__(self, name: _Optional[str] = ..., metadata: _Optional[_Union[ClusterMetadata, _Mapping]] = ..., ranges: _Optional[_Iterable[_Union[RangeDescriptor, _Mapping]]] = ..., max_clock_offset_ns: _Optional[int] = ...) -> None: ...

class Identity(_message.Message):
    __slots__ = ("format", "node", "cluster_name", "initial_config")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_NAME_FIELD_NUMBER: _ClassVar[int]
    INITIAL_CONFIG_FIELD_NUMBER: _ClassVar[int]
    format: int
    node: Member
    cluster_name: str
    initial_config: InitialConfig
    def __init__(self, format: _Optional[int] = ..., node: _Optional[_Union[Member, _Mapping]] = ..., cluster_name: _Optional[str] = ..., initial_config: _Optional[_Union[InitialConfig, _Mapping]] = ...) -> None: ...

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
    __slots__ = ("range", "applied", "machine", "installing", "unerased", "dropped")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    INSTALLING_FIELD_NUMBER: _ClassVar[int]
    UNERASED_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    range: RangeDescriptor
    applied: EntryId
    machine: _commands_pb2.MachineState
    installing: bool
    unerased: _data_pb2.Span
    dropped: bool
    def __init__(self, range: _Optional[_Union[RangeDescriptor, _Mapping]] = ..., applied: _Optional[_Union[EntryId, _Mapping]] = ..., machine: _Optional[_Union[_commands_pb2.MachineState, _Mapping]] = ..., installing: _Optional[bool] = ..., unerased: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., dropped: _Optional[bool] = ...) -> None: ...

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
