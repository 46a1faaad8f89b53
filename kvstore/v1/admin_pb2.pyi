from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Condition(_message.Message):
    __slots__ = ("highest_version", "format", "disk_is_stalled", "time_ahead_ns", "clock_jump_ns", "is_called_by_strangers")
    HIGHEST_VERSION_FIELD_NUMBER: _ClassVar[int]
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    DISK_IS_STALLED_FIELD_NUMBER: _ClassVar[int]
    TIME_AHEAD_NS_FIELD_NUMBER: _ClassVar[int]
    CLOCK_JUMP_NS_FIELD_NUMBER: _ClassVar[int]
    IS_CALLED_BY_STRANGERS_FIELD_NUMBER: _ClassVar[int]
    highest_version: int
    format: int
    disk_is_stalled: bool
    time_ahead_ns: int
    clock_jump_ns: int
    is_called_by_strangers: bool
    def __init__(self, highest_version: _Optional[int] = ..., format: _Optional[int] = ..., disk_is_stalled: _Optional[bool] = ..., time_ahead_ns: _Optional[int] = ..., clock_jump_ns: _Optional[int] = ..., is_called_by_strangers: _Optional[bool] = ...) -> None: ...

class NodeStatus(_message.Message):
    __slots__ = ("id", "address", "up", "clock_offset_ns", "zone", "standing", "dead", "stranger", "disk_is_full", "unheard", "condition")
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    UP_FIELD_NUMBER: _ClassVar[int]
    CLOCK_OFFSET_NS_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    DEAD_FIELD_NUMBER: _ClassVar[int]
    STRANGER_FIELD_NUMBER: _ClassVar[int]
    DISK_IS_FULL_FIELD_NUMBER: _ClassVar[int]
    UNHEARD_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    id: int
    address: str
    up: bool
    clock_offset_ns: int
    zone: str
    standing: str
    dead: bool
    stranger: bool
    disk_is_full: bool
    unheard: _containers.RepeatedScalarFieldContainer[int]
    condition: Condition
    def __init__(self, id: _Optional[int] = ..., address: _Optional[str] = ..., up: _Optional[bool] = ..., clock_offset_ns: _Optional[int] = ..., zone: _Optional[str] = ..., standing: _Optional[str] = ..., dead: _Optional[bool] = ..., stranger: _Optional[bool] = ..., disk_is_full: _Optional[bool] = ..., unheard: _Optional[_Iterable[int]] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ...) -> None: ...

class RangeReport(_message.Message):
    __slots__ = ("size", "load", "hot", "cold", "pinned", "lag", "sending", "prepared", "oldest_gid", "oldest_prepared_at", "partners")
    class LagEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class SendingEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    SIZE_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    HOT_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    PINNED_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    SENDING_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    OLDEST_GID_FIELD_NUMBER: _ClassVar[int]
    OLDEST_PREPARED_AT_FIELD_NUMBER: _ClassVar[int]
    PARTNERS_FIELD_NUMBER: _ClassVar[int]
    size: int
    load: int
    hot: bool
    cold: bool
    pinned: bool
    lag: _containers.ScalarMap[int, int]
    sending: _containers.ScalarMap[int, int]
    prepared: int
    oldest_gid: bytes
    oldest_prepared_at: int
    partners: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, size: _Optional[int] = ..., load: _Optional[int] = ..., hot: _Optional[bool] = ..., cold: _Optional[bool] = ..., pinned: _Optional[bool] = ..., lag: _Optional[_Mapping[int, int]] = ..., sending: _Optional[_Mapping[int, int]] = ..., prepared: _Optional[int] = ..., oldest_gid: _Optional[bytes] = ..., oldest_prepared_at: _Optional[int] = ..., partners: _Optional[_Iterable[int]] = ...) -> None: ...

class RangeStatus(_message.Message):
    __slots__ = ("id", "span", "leader", "replicas", "learners", "report", "under_replicated", "kept")
    ID_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    LEARNERS_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    UNDER_REPLICATED_FIELD_NUMBER: _ClassVar[int]
    KEPT_FIELD_NUMBER: _ClassVar[int]
    id: int
    span: _data_pb2.Span
    leader: int
    replicas: _containers.RepeatedScalarFieldContainer[int]
    learners: _containers.RepeatedScalarFieldContainer[int]
    report: RangeReport
    under_replicated: bool
    kept: bool
    def __init__(self, id: _Optional[int] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., leader: _Optional[int] = ..., replicas: _Optional[_Iterable[int]] = ..., learners: _Optional[_Iterable[int]] = ..., report: _Optional[_Union[RangeReport, _Mapping]] = ..., under_replicated: _Optional[bool] = ..., kept: _Optional[bool] = ...) -> None: ...

class StatusResponse(_message.Message):
    __slots__ = ("cluster_id", "node", "nodes", "ranges", "system_ranges", "clock", "cluster_name", "version", "restoring")
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    RANGES_FIELD_NUMBER: _ClassVar[int]
    SYSTEM_RANGES_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RESTORING_FIELD_NUMBER: _ClassVar[int]
    cluster_id: bytes
    node: int
    nodes: _containers.RepeatedCompositeFieldContainer[NodeStatus]
    ranges: _containers.RepeatedCompositeFieldContainer[RangeStatus]
    system_ranges: _containers.RepeatedCompositeFieldContainer[RangeStatus]
    clock: int
    cluster_name: str
    version: int
    restoring: bool
    def __init__(self, cluster_id: _Optional[bytes] = ..., node: _Optional[int] = ..., nodes: _Optional[_Iterable[_Union[NodeStatus, _Mapping]]] = ..., ranges: _Optional[_Iterable[_Union[RangeStatus, _Mapping]]] = ..., system_ranges: _Optional[_Iterable[_Union[RangeStatus, _Mapping]]] = ..., clock: _Optional[int] = ..., cluster_name: _Optional[str] = ..., version: _Optional[int] = ..., restoring: _Optional[bool] = ...) -> None: ...

class TransactionsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TransactionStatus(_message.Message):
    __slots__ = ("id", "anchor", "age_ns", "ranges", "intents", "committed", "gid")
    ID_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_FIELD_NUMBER: _ClassVar[int]
    AGE_NS_FIELD_NUMBER: _ClassVar[int]
    RANGES_FIELD_NUMBER: _ClassVar[int]
    INTENTS_FIELD_NUMBER: _ClassVar[int]
    COMMITTED_FIELD_NUMBER: _ClassVar[int]
    GID_FIELD_NUMBER: _ClassVar[int]
    id: bytes
    anchor: bytes
    age_ns: int
    ranges: _containers.RepeatedScalarFieldContainer[int]
    intents: int
    committed: bool
    gid: bytes
    def __init__(self, id: _Optional[bytes] = ..., anchor: _Optional[bytes] = ..., age_ns: _Optional[int] = ..., ranges: _Optional[_Iterable[int]] = ..., intents: _Optional[int] = ..., committed: _Optional[bool] = ..., gid: _Optional[bytes] = ...) -> None: ...

class TransactionsResponse(_message.Message):
    __slots__ = ("transactions",)
    TRANSACTIONS_FIELD_NUMBER: _ClassVar[int]
    transactions: _containers.RepeatedCompositeFieldContainer[TransactionStatus]
    def __init__(self, transactions: _Optional[_Iterable[_Union[TransactionStatus, _Mapping]]] = ...) -> None: ...

class TransferRequest(_message.Message):
    __slots__ = ("key", "node")
    KEY_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    node: int
    def __init__(self, key: _Optional[bytes] = ..., node: _Optional[int] = ...) -> None: ...

class TransferResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class VerifyRequest(_message.Message):
    __slots__ = ("key", "system")
    KEY_FIELD_NUMBER: _ClassVar[int]
    SYSTEM_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    system: bool
    def __init__(self, key: _Optional[bytes] = ..., system: _Optional[bool] = ...) -> None: ...

class ReplicaDigest(_message.Message):
    __slots__ = ("node", "digest", "keys", "problem", "at")
    NODE_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    node: int
    digest: bytes
    keys: int
    problem: str
    at: int
    def __init__(self, node: _Optional[int] = ..., digest: _Optional[bytes] = ..., keys: _Optional[int] = ..., problem: _Optional[str] = ..., at: _Optional[int] = ...) -> None: ...

class VerifyResponse(_message.Message):
    __slots__ = ("replicas",)
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    replicas: _containers.RepeatedCompositeFieldContainer[ReplicaDigest]
    def __init__(self, replicas: _Optional[_Iterable[_Union[ReplicaDigest, _Mapping]]] = ...) -> None: ...

class SplitRequest(_message.Message):
    __slots__ = ("key",)
    KEY_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    def __init__(self, key: _Optional[bytes] = ...) -> None: ...

class SplitResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class MergeRequest(_message.Message):
    __slots__ = ("key",)
    KEY_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    def __init__(self, key: _Optional[bytes] = ...) -> None: ...

class AddNodeRequest(_message.Message):
    __slots__ = ("id", "address", "zone")
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    id: int
    address: str
    zone: str
    def __init__(self, id: _Optional[int] = ..., address: _Optional[str] = ..., zone: _Optional[str] = ...) -> None: ...

class NodeRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: int
    def __init__(self, id: _Optional[int] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("done", "replicas_left", "bytes_left")
    DONE_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_LEFT_FIELD_NUMBER: _ClassVar[int]
    BYTES_LEFT_FIELD_NUMBER: _ClassVar[int]
    done: bool
    replicas_left: int
    bytes_left: int
    def __init__(self, done: _Optional[bool] = ..., replicas_left: _Optional[int] = ..., bytes_left: _Optional[int] = ...) -> None: ...

class Right(_message.Message):
    __slots__ = ("level", "kind", "name")
    class Level(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        LEVEL_UNSPECIFIED: _ClassVar[Right.Level]
        READ: _ClassVar[Right.Level]
        WRITE: _ClassVar[Right.Level]
        ADMIN: _ClassVar[Right.Level]
    LEVEL_UNSPECIFIED: Right.Level
    READ: Right.Level
    WRITE: Right.Level
    ADMIN: Right.Level
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[Right.Kind]
        CLUSTER: _ClassVar[Right.Kind]
        PREFIX: _ClassVar[Right.Kind]
        TOPIC: _ClassVar[Right.Kind]
        LOCK: _ClassVar[Right.Kind]
        SAGA: _ClassVar[Right.Kind]
        FEED: _ClassVar[Right.Kind]
        XA: _ClassVar[Right.Kind]
    KIND_UNSPECIFIED: Right.Kind
    CLUSTER: Right.Kind
    PREFIX: Right.Kind
    TOPIC: Right.Kind
    LOCK: Right.Kind
    SAGA: Right.Kind
    FEED: Right.Kind
    XA: Right.Kind
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    level: Right.Level
    kind: Right.Kind
    name: bytes
    def __init__(self, level: _Optional[_Union[Right.Level, str]] = ..., kind: _Optional[_Union[Right.Kind, str]] = ..., name: _Optional[bytes] = ...) -> None: ...

class User(_message.Message):
    __slots__ = ("name", "token_hash", "rights")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TOKEN_HASH_FIELD_NUMBER: _ClassVar[int]
    RIGHTS_FIELD_NUMBER: _ClassVar[int]
    name: str
    token_hash: bytes
    rights: _containers.RepeatedCompositeFieldContainer[Right]
    def __init__(self, name: _Optional[str] = ..., token_hash: _Optional[bytes] = ..., rights: _Optional[_Iterable[_Union[Right, _Mapping]]] = ...) -> None: ...

class UsersRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class UserList(_message.Message):
    __slots__ = ("users",)
    USERS_FIELD_NUMBER: _ClassVar[int]
    users: _containers.RepeatedCompositeFieldContainer[User]
    def __init__(self, users: _Optional[_Iterable[_Union[User, _Mapping]]] = ...) -> None: ...

class ChangeUserRequest(_message.Message):
    __slots__ = ("name", "add", "replace_token", "grant", "revoke", "remove")
    class Remove(_message.Message):
        __slots__ = ()
        def __init__(self) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADD_FIELD_NUMBER: _ClassVar[int]
    REPLACE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    REVOKE_FIELD_NUMBER: _ClassVar[int]
    REMOVE_FIELD_NUMBER: _ClassVar[int]
    name: str
    add: bytes
    replace_token: bytes
    grant: Right
    revoke: Right
    remove: ChangeUserRequest.Remove
    def __init__(self, name: _Optional[str] = ..., add: _Optional[bytes] = ..., replace_token: _Optional[bytes] = ..., grant: _Optional[_Union[Right, _Mapping]] = ..., revoke: _Optional[_Union[Right, _Mapping]] = ..., remove: _Optional[_Union[ChangeUserRequest.Remove, _Mapping]] = ...) -> None: ...

class ChangeUserResponse(_message.Message):
    __slots__ = ("unreached",)
    UNREACHED_FIELD_NUMBER: _ClassVar[int]
    unreached: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, unreached: _Optional[_Iterable[int]] = ...) -> None: ...

class BeginRestoreRequest(_message.Message):
    __slots__ = ("source", "last_version")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    LAST_VERSION_FIELD_NUMBER: _ClassVar[int]
    source: str
    last_version: int
    def __init__(self, source: _Optional[str] = ..., last_version: _Optional[int] = ...) -> None: ...

class BeginRestoreResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class EndRestoreRequest(_message.Message):
    __slots__ = ("source", "users")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    source: str
    users: _containers.RepeatedCompositeFieldContainer[User]
    def __init__(self, source: _Optional[str] = ..., users: _Optional[_Iterable[_Union[User, _Mapping]]] = ...) -> None: ...

class EndRestoreResponse(_message.Message):
    __slots__ = ("version",)
    VERSION_FIELD_NUMBER: _ClassVar[int]
    version: int
    def __init__(self, version: _Optional[int] = ...) -> None: ...
