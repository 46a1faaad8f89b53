from kvstore.v1 import admin_pb2 as _admin_pb2
from kvstore.v1 import kv_pb2 as _kv_pb2
from kvstore.v1 import stored_pb2 as _stored_pb2
from txn.v1 import commands_pb2 as _commands_pb2
from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Handshake(_message.Message):
    __slots__ = ("identity", "proposal", "metadata")
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    PROPOSAL_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    identity: _stored_pb2.Identity
    proposal: _stored_pb2.InitialConfig
    metadata: _stored_pb2.ClusterMetadata
    def __init__(self, identity: _Optional[_Union[_stored_pb2.Identity, _Mapping]] = ..., proposal: _Optional[_Union[_stored_pb2.InitialConfig, _Mapping]] = ..., metadata: _Optional[_Union[_stored_pb2.ClusterMetadata, _Mapping]] = ...) -> None: ...

class SnapshotPiece(_message.Message):
    __slots__ = ("cluster_id", "chunk")
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    cluster_id: bytes
    chunk: _stored_pb2.SnapshotChunk
    def __init__(self, cluster_id: _Optional[bytes] = ..., chunk: _Optional[_Union[_stored_pb2.SnapshotChunk, _Mapping]] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("cluster_id", "sender", "sequence", "clock", "wall", "ping", "pong", "raft", "calls", "answers", "range_infos", "missing", "metadata_edition", "metadata", "closed_times", "disk_is_full", "clock_jump", "unheard", "condition", "relayed")
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    SENDER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    WALL_FIELD_NUMBER: _ClassVar[int]
    PING_FIELD_NUMBER: _ClassVar[int]
    PONG_FIELD_NUMBER: _ClassVar[int]
    RAFT_FIELD_NUMBER: _ClassVar[int]
    CALLS_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    RANGE_INFOS_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    METADATA_EDITION_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    CLOSED_TIMES_FIELD_NUMBER: _ClassVar[int]
    DISK_IS_FULL_FIELD_NUMBER: _ClassVar[int]
    CLOCK_JUMP_FIELD_NUMBER: _ClassVar[int]
    UNHEARD_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    RELAYED_FIELD_NUMBER: _ClassVar[int]
    cluster_id: bytes
    sender: int
    sequence: int
    clock: int
    wall: int
    ping: int
    pong: int
    raft: _containers.RepeatedCompositeFieldContainer[RaftMessage]
    calls: _containers.RepeatedCompositeFieldContainer[Call]
    answers: _containers.RepeatedCompositeFieldContainer[Answer]
    range_infos: _containers.RepeatedCompositeFieldContainer[RangeInfo]
    missing: _containers.RepeatedCompositeFieldContainer[MissingReplica]
    metadata_edition: int
    metadata: _stored_pb2.ClusterMetadata
    closed_times: _containers.RepeatedCompositeFieldContainer[ClosedTimeUpdate]
    disk_is_full: bool
    clock_jump: int
    unheard: _containers.RepeatedScalarFieldContainer[int]
    condition: _admin_pb2.Condition
    relayed: _containers.RepeatedCompositeFieldContainer[Relayed]
    def __init__(self, cluster_id: _Optional[bytes] = ..., sender: _Optional[int] = ..., sequence: _Optional[int] = ..., clock: _Optional[int] = ..., wall: _Optional[int] = ..., ping: _Optional[int] = ..., pong: _Optional[int] = ..., raft: _Optional[_Iterable[_Union[RaftMessage, _Mapping]]] = ..., calls: _Optional[_Iterable[_Union[Call, _Mapping]]] = ..., answers: _Optional[_Iterable[_Union[Answer, _Mapping]]] = ..., range_infos: _Optional[_Iterable[_Union[RangeInfo, _Mapping]]] = ..., missing: _Optional[_Iterable[_Union[MissingReplica, _Mapping]]] = ..., metadata_edition: _Optional[int] = ..., metadata: _Optional[_Union[_stored_pb2.ClusterMetadata, _Mapping]] = ..., closed_times: _Optional[_Iterable[_Union[ClosedTimeUpdate, _Mapping]]] = ..., disk_is_full: _Optional[bool] = ..., clock_jump: _Optional[int] = ..., unheard: _Optional[_Iterable[int]] = ..., condition: _Optional[_Union[_admin_pb2.Condition, _Mapping]] = ..., relayed: _Optional[_Iterable[_Union[Relayed, _Mapping]]] = ...) -> None: ...

class Relayed(_message.Message):
    __slots__ = ("to", "envelope")
    TO_FIELD_NUMBER: _ClassVar[int]
    ENVELOPE_FIELD_NUMBER: _ClassVar[int]
    to: int
    envelope: bytes
    def __init__(self, to: _Optional[int] = ..., envelope: _Optional[bytes] = ...) -> None: ...

class ClosedTimeUpdate(_message.Message):
    __slots__ = ("clock", "ranges", "terms", "lasts", "feed_floor")
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    RANGES_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    LASTS_FIELD_NUMBER: _ClassVar[int]
    FEED_FLOOR_FIELD_NUMBER: _ClassVar[int]
    clock: int
    ranges: _containers.RepeatedScalarFieldContainer[int]
    terms: _containers.RepeatedScalarFieldContainer[int]
    lasts: _containers.RepeatedScalarFieldContainer[int]
    feed_floor: int
    def __init__(self, clock: _Optional[int] = ..., ranges: _Optional[_Iterable[int]] = ..., terms: _Optional[_Iterable[int]] = ..., lasts: _Optional[_Iterable[int]] = ..., feed_floor: _Optional[int] = ...) -> None: ...

class MissingReplica(_message.Message):
    __slots__ = ("range",)
    RANGE_FIELD_NUMBER: _ClassVar[int]
    range: int
    def __init__(self, range: _Optional[int] = ...) -> None: ...

class RangeInfo(_message.Message):
    __slots__ = ("range", "applied", "leader", "term", "report")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    TERM_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    range: _stored_pb2.RangeDescriptor
    applied: _stored_pb2.EntryId
    leader: int
    term: int
    report: _admin_pb2.RangeReport
    def __init__(self, range: _Optional[_Union[_stored_pb2.RangeDescriptor, _Mapping]] = ..., applied: _Optional[_Union[_stored_pb2.EntryId, _Mapping]] = ..., leader: _Optional[int] = ..., term: _Optional[int] = ..., report: _Optional[_Union[_admin_pb2.RangeReport, _Mapping]] = ...) -> None: ...

class RaftMessage(_message.Message):
    __slots__ = ("range", "kind", "term", "entry_term", "entry_position", "index", "round", "flag", "entries")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[RaftMessage.Kind]
        REQUEST_PRE_VOTE: _ClassVar[RaftMessage.Kind]
        PRE_VOTE: _ClassVar[RaftMessage.Kind]
        REQUEST_VOTE: _ClassVar[RaftMessage.Kind]
        VOTE: _ClassVar[RaftMessage.Kind]
        APPEND: _ClassVar[RaftMessage.Kind]
        ACCEPTED: _ClassVar[RaftMessage.Kind]
        REJECTED: _ClassVar[RaftMessage.Kind]
        HEARTBEAT: _ClassVar[RaftMessage.Kind]
        HEARTBEAT_REPLY: _ClassVar[RaftMessage.Kind]
        TIMEOUT_NOW: _ClassVar[RaftMessage.Kind]
        QUIESCE: _ClassVar[RaftMessage.Kind]
    KIND_UNSPECIFIED: RaftMessage.Kind
    REQUEST_PRE_VOTE: RaftMessage.Kind
    PRE_VOTE: RaftMessage.Kind
    REQUEST_VOTE: RaftMessage.Kind
    VOTE: RaftMessage.Kind
    APPEND: RaftMessage.Kind
    ACCEPTED: RaftMessage.Kind
    REJECTED: RaftMessage.Kind
    HEARTBEAT: RaftMessage.Kind
    HEARTBEAT_REPLY: RaftMessage.Kind
    TIMEOUT_NOW: RaftMessage.Kind
    QUIESCE: RaftMessage.Kind
    class Entry(_message.Message):
        __slots__ = ("term", "data")
        TERM_FIELD_NUMBER: _ClassVar[int]
        DATA_FIELD_NUMBER: _ClassVar[int]
        term: int
        data: bytes
        def __init__(self, term: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...
    RANGE_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    TERM_FIELD_NUMBER: _ClassVar[int]
    ENTRY_TERM_FIELD_NUMBER: _ClassVar[int]
    ENTRY_POSITION_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    range: int
    kind: RaftMessage.Kind
    term: int
    entry_term: int
    entry_position: int
    index: int
    round: int
    flag: bool
    entries: _containers.RepeatedCompositeFieldContainer[RaftMessage.Entry]
    def __init__(self, range: _Optional[int] = ..., kind: _Optional[_Union[RaftMessage.Kind, str]] = ..., term: _Optional[int] = ..., entry_term: _Optional[int] = ..., entry_position: _Optional[int] = ..., index: _Optional[int] = ..., round: _Optional[int] = ..., flag: _Optional[bool] = ..., entries: _Optional[_Iterable[_Union[RaftMessage.Entry, _Mapping]]] = ...) -> None: ...

class Coordinate(_message.Message):
    __slots__ = ("write",)
    WRITE_FIELD_NUMBER: _ClassVar[int]
    write: _data_pb2.Write
    def __init__(self, write: _Optional[_Union[_data_pb2.Write, _Mapping]] = ...) -> None: ...

class Recover(_message.Message):
    __slots__ = ("txn", "span")
    TXN_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    txn: _commands_pb2.Txn
    span: _data_pb2.Span
    def __init__(self, txn: _Optional[_Union[_commands_pb2.Txn, _Mapping]] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ...) -> None: ...

class AwaitRelease(_message.Message):
    __slots__ = ("txn_id",)
    TXN_ID_FIELD_NUMBER: _ClassVar[int]
    txn_id: bytes
    def __init__(self, txn_id: _Optional[bytes] = ...) -> None: ...

class HandOver(_message.Message):
    __slots__ = ("node",)
    NODE_FIELD_NUMBER: _ClassVar[int]
    node: int
    def __init__(self, node: _Optional[int] = ...) -> None: ...

class DigestRequest(_message.Message):
    __slots__ = ("range", "digest_id")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    DIGEST_ID_FIELD_NUMBER: _ClassVar[int]
    range: int
    digest_id: bytes
    def __init__(self, range: _Optional[int] = ..., digest_id: _Optional[bytes] = ...) -> None: ...

class ReadClock(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReadChanges(_message.Message):
    __slots__ = ("span", "start", "until", "find_start")
    SPAN_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    FIND_START_FIELD_NUMBER: _ClassVar[int]
    span: _data_pb2.Span
    start: bytes
    until: int
    find_start: bool
    def __init__(self, span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., start: _Optional[bytes] = ..., until: _Optional[int] = ..., find_start: _Optional[bool] = ...) -> None: ...

class Changes(_message.Message):
    __slots__ = ("changes", "end", "more")
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    changes: _containers.RepeatedCompositeFieldContainer[_data_pb2.Change]
    end: bytes
    more: bool
    def __init__(self, changes: _Optional[_Iterable[_Union[_data_pb2.Change, _Mapping]]] = ..., end: _Optional[bytes] = ..., more: _Optional[bool] = ...) -> None: ...

class LookUpRange(_message.Message):
    __slots__ = ("key",)
    KEY_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    def __init__(self, key: _Optional[bytes] = ...) -> None: ...

class Describe(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Split(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RemoveBoundary(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ChangeReplicas(_message.Message):
    __slots__ = ("generation", "change", "node")
    class Change(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ADD_LEARNER: _ClassVar[ChangeReplicas.Change]
        PROMOTE: _ClassVar[ChangeReplicas.Change]
        REMOVE: _ClassVar[ChangeReplicas.Change]
    ADD_LEARNER: ChangeReplicas.Change
    PROMOTE: ChangeReplicas.Change
    REMOVE: ChangeReplicas.Change
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    generation: int
    change: ChangeReplicas.Change
    node: int
    def __init__(self, generation: _Optional[int] = ..., change: _Optional[_Union[ChangeReplicas.Change, str]] = ..., node: _Optional[int] = ...) -> None: ...

class DropReplica(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: RangeInfo
    def __init__(self, info: _Optional[_Union[RangeInfo, _Mapping]] = ...) -> None: ...

class Merge(_message.Message):
    __slots__ = ("generation", "left")
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    generation: int
    left: _stored_pb2.RangeDescriptor
    def __init__(self, generation: _Optional[int] = ..., left: _Optional[_Union[_stored_pb2.RangeDescriptor, _Mapping]] = ...) -> None: ...

class AwaitFrozen(_message.Message):
    __slots__ = ("range",)
    RANGE_FIELD_NUMBER: _ClassVar[int]
    range: _stored_pb2.RangeDescriptor
    def __init__(self, range: _Optional[_Union[_stored_pb2.RangeDescriptor, _Mapping]] = ...) -> None: ...

class Absorb(_message.Message):
    __slots__ = ("range", "ready")
    RANGE_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    range: _stored_pb2.RangeDescriptor
    ready: bool
    def __init__(self, range: _Optional[_Union[_stored_pb2.RangeDescriptor, _Mapping]] = ..., ready: _Optional[bool] = ...) -> None: ...

class ReadTraffic(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Traffic(_message.Message):
    __slots__ = ("reads", "writes")
    READS_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    reads: _containers.RepeatedScalarFieldContainer[int]
    writes: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, reads: _Optional[_Iterable[int]] = ..., writes: _Optional[_Iterable[int]] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("id", "key", "patience_ms", "coordinate", "write", "prepare", "probe", "decide", "resolve", "forget", "settle", "recover", "await_release", "get", "scan", "history", "recheck", "hand_over", "read_clock", "transactions", "transfer", "get_each", "compute_digest", "digest", "look_up", "describe", "split", "remove_boundary", "change_replicas", "drop_replica", "merge", "await_frozen", "absorb", "read_changes", "prepared", "read_traffic", "turn")
    ID_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_MS_FIELD_NUMBER: _ClassVar[int]
    COORDINATE_FIELD_NUMBER: _ClassVar[int]
    WRITE_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    DECIDE_FIELD_NUMBER: _ClassVar[int]
    RESOLVE_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    SETTLE_FIELD_NUMBER: _ClassVar[int]
    RECOVER_FIELD_NUMBER: _ClassVar[int]
    AWAIT_RELEASE_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    RECHECK_FIELD_NUMBER: _ClassVar[int]
    HAND_OVER_FIELD_NUMBER: _ClassVar[int]
    READ_CLOCK_FIELD_NUMBER: _ClassVar[int]
    TRANSACTIONS_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    GET_EACH_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_DIGEST_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    LOOK_UP_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_FIELD_NUMBER: _ClassVar[int]
    SPLIT_FIELD_NUMBER: _ClassVar[int]
    REMOVE_BOUNDARY_FIELD_NUMBER: _ClassVar[int]
    CHANGE_REPLICAS_FIELD_NUMBER: _ClassVar[int]
    DROP_REPLICA_FIELD_NUMBER: _ClassVar[int]
    MERGE_FIELD_NUMBER: _ClassVar[int]
    AWAIT_FROZEN_FIELD_NUMBER: _ClassVar[int]
    ABSORB_FIELD_NUMBER: _ClassVar[int]
    READ_CHANGES_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    READ_TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    TURN_FIELD_NUMBER: _ClassVar[int]
    id: int
    key: bytes
    patience_ms: int
    coordinate: Coordinate
    write: _data_pb2.Write
    prepare: _commands_pb2.Prepare
    probe: _commands_pb2.Probe
    decide: _commands_pb2.Decide
    resolve: _commands_pb2.Resolve
    forget: _commands_pb2.Forget
    settle: _commands_pb2.Settle
    recover: Recover
    await_release: AwaitRelease
    get: _kv_pb2.GetRequest
    scan: _kv_pb2.ScanRequest
    history: _kv_pb2.HistoryRequest
    recheck: _kv_pb2.RecheckRequest
    hand_over: HandOver
    read_clock: ReadClock
    transactions: _admin_pb2.TransactionsRequest
    transfer: _admin_pb2.TransferRequest
    get_each: _kv_pb2.GetEachRequest
    compute_digest: _commands_pb2.ComputeDigest
    digest: DigestRequest
    look_up: LookUpRange
    describe: Describe
    split: Split
    remove_boundary: RemoveBoundary
    change_replicas: ChangeReplicas
    drop_replica: DropReplica
    merge: Merge
    await_frozen: AwaitFrozen
    absorb: Absorb
    read_changes: ReadChanges
    prepared: _kv_pb2.PreparedRequest
    read_traffic: ReadTraffic
    turn: _kv_pb2.TurnRequest
    def __init__(self, id: _Optional[int] = ..., key: _Optional[bytes] = ..., patience_ms: _Optional[int] = ..., coordinate: _Optional[_Union[Coordinate, _Mapping]] = ..., write: _Optional[_Union[_data_pb2.Write, _Mapping]] = ..., prepare: _Optional[_Union[_commands_pb2.Prepare, _Mapping]] = ..., probe: _Optional[_Union[_commands_pb2.Probe, _Mapping]] = ..., decide: _Optional[_Union[_commands_pb2.Decide, _Mapping]] = ..., resolve: _Optional[_Union[_commands_pb2.Resolve, _Mapping]] = ..., forget: _Optional[_Union[_commands_pb2.Forget, _Mapping]] = ..., settle: _Optional[_Union[_commands_pb2.Settle, _Mapping]] = ..., recover: _Optional[_Union[Recover, _Mapping]] = ..., await_release: _Optional[_Union[AwaitRelease, _Mapping]] = ..., get: _Optional[_Union[_kv_pb2.GetRequest, _Mapping]] = ..., scan: _Optional[_Union[_kv_pb2.ScanRequest, _Mapping]] = ..., history: _Optional[_Union[_kv_pb2.HistoryRequest, _Mapping]] = ..., recheck: _Optional[_Union[_kv_pb2.RecheckRequest, _Mapping]] = ..., hand_over: _Optional[_Union[HandOver, _Mapping]] = ..., read_clock: _Optional[_Union[ReadClock, _Mapping]] = ..., transactions: _Optional[_Union[_admin_pb2.TransactionsRequest, _Mapping]] = ..., transfer: _Optional[_Union[_admin_pb2.TransferRequest, _Mapping]] = ..., get_each: _Optional[_Union[_kv_pb2.GetEachRequest, _Mapping]] = ..., compute_digest: _Optional[_Union[_commands_pb2.ComputeDigest, _Mapping]] = ..., digest: _Optional[_Union[DigestRequest, _Mapping]] = ..., look_up: _Optional[_Union[LookUpRange, _Mapping]] = ..., describe: _Optional[_Union[Describe, _Mapping]] = ..., split: _Optional[_Union[Split, _Mapping]] = ..., remove_boundary: _Optional[_Union[RemoveBoundary, _Mapping]] = ..., change_replicas: _Optional[_Union[ChangeReplicas, _Mapping]] = ..., drop_replica: _Optional[_Union[DropReplica, _Mapping]] = ..., merge: _Optional[_Union[Merge, _Mapping]] = ..., await_frozen: _Optional[_Union[AwaitFrozen, _Mapping]] = ..., absorb: _Optional[_Union[Absorb, _Mapping]] = ..., read_changes: _Optional[_Union[ReadChanges, _Mapping]] = ..., prepared: _Optional[_Union[_kv_pb2.PreparedRequest, _Mapping]] = ..., read_traffic: _Optional[_Union[ReadTraffic, _Mapping]] = ..., turn: _Optional[_Union[_kv_pb2.TurnRequest, _Mapping]] = ...) -> None: ...

class NotLeader(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RangeChanged(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Answer(_message.Message):
    __slots__ = ("id", "in_doubt", "failure", "not_leader", "range_changed", "outcome", "vote", "decision", "done", "get", "scan", "history", "transactions", "get_each", "digest", "info", "changes", "prepared", "traffic", "turn")
    ID_FIELD_NUMBER: _ClassVar[int]
    IN_DOUBT_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    NOT_LEADER_FIELD_NUMBER: _ClassVar[int]
    RANGE_CHANGED_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    VOTE_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    TRANSACTIONS_FIELD_NUMBER: _ClassVar[int]
    GET_EACH_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    INFO_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    TURN_FIELD_NUMBER: _ClassVar[int]
    id: int
    in_doubt: bool
    failure: _data_pb2.Failure
    not_leader: NotLeader
    range_changed: RangeChanged
    outcome: _data_pb2.Outcome
    vote: _commands_pb2.Vote
    decision: _commands_pb2.Decision
    done: _commands_pb2.Done
    get: _kv_pb2.GetResponse
    scan: _kv_pb2.ScanResponse
    history: _kv_pb2.HistoryResponse
    transactions: _admin_pb2.TransactionsResponse
    get_each: _kv_pb2.GetEachResponse
    digest: _admin_pb2.ReplicaDigest
    info: RangeInfo
    changes: Changes
    prepared: _kv_pb2.PreparedResponse
    traffic: Traffic
    turn: _kv_pb2.TurnResponse
    def __init__(self, id: _Optional[int] = ..., in_doubt: _Optional[bool] = ..., failure: _Optional[_Union[_data_pb2.Failure, _Mapping]] = ..., not_leader: _Optional[_Union[NotLeader, _Mapping]] = ..., range_changed: _Optional[_Union[RangeChanged, _Mapping]] = ..., outcome: _Optional[_Union[_data_pb2.Outcome, _Mapping]] = ..., vote: _Optional[_Union[_commands_pb2.Vote, _Mapping]] = ..., decision: _Optional[_Union[_commands_pb2.Decision, _Mapping]] = ..., done: _Optional[_Union[_commands_pb2.Done, _Mapping]] = ..., get: _Optional[_Union[_kv_pb2.GetResponse, _Mapping]] = ..., scan: _Optional[_Union[_kv_pb2.ScanResponse, _Mapping]] = ..., history: _Optional[_Union[_kv_pb2.HistoryResponse, _Mapping]] = ..., transactions: _Optional[_Union[_admin_pb2.TransactionsResponse, _Mapping]] = ..., get_each: _Optional[_Union[_kv_pb2.GetEachResponse, _Mapping]] = ..., digest: _Optional[_Union[_admin_pb2.ReplicaDigest, _Mapping]] = ..., info: _Optional[_Union[RangeInfo, _Mapping]] = ..., changes: _Optional[_Union[Changes, _Mapping]] = ..., prepared: _Optional[_Union[_kv_pb2.PreparedResponse, _Mapping]] = ..., traffic: _Optional[_Union[Traffic, _Mapping]] = ..., turn: _Optional[_Union[_kv_pb2.TurnResponse, _Mapping]] = ...) -> None: ...
