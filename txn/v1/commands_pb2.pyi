from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Txn(_message.Message):
    __slots__ = ("id", "anchor", "age", "is_external")
    ID_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_FIELD_NUMBER: _ClassVar[int]
    AGE_FIELD_NUMBER: _ClassVar[int]
    IS_EXTERNAL_FIELD_NUMBER: _ClassVar[int]
    id: bytes
    anchor: bytes
    age: int
    is_external: bool
    def __init__(self, id: _Optional[bytes] = ..., anchor: _Optional[bytes] = ..., age: _Optional[int] = ..., is_external: _Optional[bool] = ...) -> None: ...

class Participant(_message.Message):
    __slots__ = ("key", "span")
    KEY_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    span: _data_pb2.Span
    def __init__(self, key: _Optional[bytes] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("txn", "request", "participants", "version", "versions", "has_receipt", "held_at", "rolled_back")
    TXN_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    PARTICIPANTS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    HAS_RECEIPT_FIELD_NUMBER: _ClassVar[int]
    HELD_AT_FIELD_NUMBER: _ClassVar[int]
    ROLLED_BACK_FIELD_NUMBER: _ClassVar[int]
    txn: Txn
    request: bytes
    participants: _containers.RepeatedCompositeFieldContainer[Participant]
    version: int
    versions: _containers.RepeatedScalarFieldContainer[int]
    has_receipt: bool
    held_at: int
    rolled_back: bool
    def __init__(self, txn: _Optional[_Union[Txn, _Mapping]] = ..., request: _Optional[bytes] = ..., participants: _Optional[_Iterable[_Union[Participant, _Mapping]]] = ..., version: _Optional[int] = ..., versions: _Optional[_Iterable[int]] = ..., has_receipt: _Optional[bool] = ..., held_at: _Optional[int] = ..., rolled_back: _Optional[bool] = ...) -> None: ...

class Prepare(_message.Message):
    __slots__ = ("txn", "participant", "write", "positions", "record")
    TXN_FIELD_NUMBER: _ClassVar[int]
    PARTICIPANT_FIELD_NUMBER: _ClassVar[int]
    WRITE_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    RECORD_FIELD_NUMBER: _ClassVar[int]
    txn: Txn
    participant: Participant
    write: _data_pb2.Write
    positions: _containers.RepeatedScalarFieldContainer[int]
    record: Record
    def __init__(self, txn: _Optional[_Union[Txn, _Mapping]] = ..., participant: _Optional[_Union[Participant, _Mapping]] = ..., write: _Optional[_Union[_data_pb2.Write, _Mapping]] = ..., positions: _Optional[_Iterable[int]] = ..., record: _Optional[_Union[Record, _Mapping]] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ("txn_id", "key")
    TXN_ID_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    txn_id: bytes
    key: bytes
    def __init__(self, txn_id: _Optional[bytes] = ..., key: _Optional[bytes] = ...) -> None: ...

class Vote(_message.Message):
    __slots__ = ("prepared_at", "results", "failure", "yielded_to", "record", "size", "skipped")
    PREPARED_AT_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    YIELDED_TO_FIELD_NUMBER: _ClassVar[int]
    RECORD_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    prepared_at: int
    results: _containers.RepeatedCompositeFieldContainer[_data_pb2.Result]
    failure: _data_pb2.Failure
    yielded_to: bytes
    record: Record
    size: int
    skipped: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, prepared_at: _Optional[int] = ..., results: _Optional[_Iterable[_Union[_data_pb2.Result, _Mapping]]] = ..., failure: _Optional[_Union[_data_pb2.Failure, _Mapping]] = ..., yielded_to: _Optional[bytes] = ..., record: _Optional[_Union[Record, _Mapping]] = ..., size: _Optional[int] = ..., skipped: _Optional[_Iterable[int]] = ...) -> None: ...

class Decide(_message.Message):
    __slots__ = ("txn", "outcome")
    TXN_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    txn: Txn
    outcome: _data_pb2.Outcome
    def __init__(self, txn: _Optional[_Union[Txn, _Mapping]] = ..., outcome: _Optional[_Union[_data_pb2.Outcome, _Mapping]] = ...) -> None: ...

class Decision(_message.Message):
    __slots__ = ("version", "resolved", "forgotten", "versions", "held")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RESOLVED_FIELD_NUMBER: _ClassVar[int]
    FORGOTTEN_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    version: int
    resolved: _data_pb2.Span
    forgotten: bool
    versions: _containers.RepeatedScalarFieldContainer[int]
    held: bool
    def __init__(self, version: _Optional[int] = ..., resolved: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., forgotten: _Optional[bool] = ..., versions: _Optional[_Iterable[int]] = ..., held: _Optional[bool] = ...) -> None: ...

class Resolve(_message.Message):
    __slots__ = ("txn_id", "span", "version", "versions")
    TXN_ID_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    txn_id: bytes
    span: _data_pb2.Span
    version: int
    versions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, txn_id: _Optional[bytes] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., version: _Optional[int] = ..., versions: _Optional[_Iterable[int]] = ...) -> None: ...

class Forget(_message.Message):
    __slots__ = ("txn_ids",)
    TXN_IDS_FIELD_NUMBER: _ClassVar[int]
    txn_ids: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, txn_ids: _Optional[_Iterable[bytes]] = ...) -> None: ...

class Settle(_message.Message):
    __slots__ = ("request", "anchor", "failure")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    request: bytes
    anchor: bytes
    failure: _data_pb2.Failure
    def __init__(self, request: _Optional[bytes] = ..., anchor: _Optional[bytes] = ..., failure: _Optional[_Union[_data_pb2.Failure, _Mapping]] = ...) -> None: ...

class ComputeDigest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: bytes
    def __init__(self, id: _Optional[bytes] = ...) -> None: ...

class Done(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Command(_message.Message):
    __slots__ = ("write", "prepare", "probe", "decide", "resolve", "forget", "settle", "compute_digest")
    WRITE_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    DECIDE_FIELD_NUMBER: _ClassVar[int]
    RESOLVE_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    SETTLE_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_DIGEST_FIELD_NUMBER: _ClassVar[int]
    write: _data_pb2.Write
    prepare: Prepare
    probe: Probe
    decide: Decide
    resolve: Resolve
    forget: Forget
    settle: Settle
    compute_digest: ComputeDigest
    def __init__(self, write: _Optional[_Union[_data_pb2.Write, _Mapping]] = ..., prepare: _Optional[_Union[Prepare, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., decide: _Optional[_Union[Decide, _Mapping]] = ..., resolve: _Optional[_Union[Resolve, _Mapping]] = ..., forget: _Optional[_Union[Forget, _Mapping]] = ..., settle: _Optional[_Union[Settle, _Mapping]] = ..., compute_digest: _Optional[_Union[ComputeDigest, _Mapping]] = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("stamp", "history_horizon", "outcome_horizon", "commands")
    STAMP_FIELD_NUMBER: _ClassVar[int]
    HISTORY_HORIZON_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_HORIZON_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    stamp: int
    history_horizon: int
    outcome_horizon: int
    commands: _containers.RepeatedCompositeFieldContainer[Command]
    def __init__(self, stamp: _Optional[int] = ..., history_horizon: _Optional[int] = ..., outcome_horizon: _Optional[int] = ..., commands: _Optional[_Iterable[_Union[Command, _Mapping]]] = ...) -> None: ...

class PreparedTxnState(_message.Message):
    __slots__ = ("txn", "span", "vote", "intents", "reads", "members")
    TXN_FIELD_NUMBER: _ClassVar[int]
    SPAN_FIELD_NUMBER: _ClassVar[int]
    VOTE_FIELD_NUMBER: _ClassVar[int]
    INTENTS_FIELD_NUMBER: _ClassVar[int]
    READS_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    txn: Txn
    span: _data_pb2.Span
    vote: Vote
    intents: _containers.RepeatedCompositeFieldContainer[_data_pb2.Entry]
    reads: _data_pb2.Reads
    members: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, txn: _Optional[_Union[Txn, _Mapping]] = ..., span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., vote: _Optional[_Union[Vote, _Mapping]] = ..., intents: _Optional[_Iterable[_Union[_data_pb2.Entry, _Mapping]]] = ..., reads: _Optional[_Union[_data_pb2.Reads, _Mapping]] = ..., members: _Optional[_Iterable[int]] = ...) -> None: ...

class MachineState(_message.Message):
    __slots__ = ("span", "clock", "history_horizon", "outcome_horizon", "prepared", "records", "size", "busy_until", "frozen", "last_expiry")
    SPAN_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    HISTORY_HORIZON_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_HORIZON_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    BUSY_UNTIL_FIELD_NUMBER: _ClassVar[int]
    FROZEN_FIELD_NUMBER: _ClassVar[int]
    LAST_EXPIRY_FIELD_NUMBER: _ClassVar[int]
    span: _data_pb2.Span
    clock: int
    history_horizon: int
    outcome_horizon: int
    prepared: _containers.RepeatedCompositeFieldContainer[PreparedTxnState]
    records: _containers.RepeatedCompositeFieldContainer[Record]
    size: int
    busy_until: int
    frozen: bool
    last_expiry: int
    def __init__(self, span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., clock: _Optional[int] = ..., history_horizon: _Optional[int] = ..., outcome_horizon: _Optional[int] = ..., prepared: _Optional[_Iterable[_Union[PreparedTxnState, _Mapping]]] = ..., records: _Optional[_Iterable[_Union[Record, _Mapping]]] = ..., size: _Optional[int] = ..., busy_until: _Optional[int] = ..., frozen: _Optional[bool] = ..., last_expiry: _Optional[int] = ...) -> None: ...
