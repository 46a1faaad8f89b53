from txn.v1 import data_pb2 as _data_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class BeginRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class BeginResponse(_message.Message):
    __slots__ = ("version",)
    VERSION_FIELD_NUMBER: _ClassVar[int]
    version: int
    def __init__(self, version: _Optional[int] = ...) -> None: ...

class Uncertainty(_message.Message):
    __slots__ = ("limit", "observed")
    class Observation(_message.Message):
        __slots__ = ("node", "clock")
        NODE_FIELD_NUMBER: _ClassVar[int]
        CLOCK_FIELD_NUMBER: _ClassVar[int]
        node: int
        clock: int
        def __init__(self, node: _Optional[int] = ..., clock: _Optional[int] = ...) -> None: ...
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    OBSERVED_FIELD_NUMBER: _ClassVar[int]
    limit: int
    observed: _containers.RepeatedCompositeFieldContainer[Uncertainty.Observation]
    def __init__(self, limit: _Optional[int] = ..., observed: _Optional[_Iterable[_Union[Uncertainty.Observation, _Mapping]]] = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("keys", "at", "uncertainty", "hurried", "max_staleness_ns")
    KEYS_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    HURRIED_FIELD_NUMBER: _ClassVar[int]
    MAX_STALENESS_NS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    at: int
    uncertainty: Uncertainty
    hurried: bool
    max_staleness_ns: int
    def __init__(self, keys: _Optional[_Iterable[bytes]] = ..., at: _Optional[int] = ..., uncertainty: _Optional[_Union[Uncertainty, _Mapping]] = ..., hurried: _Optional[bool] = ..., max_staleness_ns: _Optional[int] = ...) -> None: ...

class GetResponse(_message.Message):
    __slots__ = ("entries", "version", "uncertainty", "unread")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    UNREAD_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[_data_pb2.Entry]
    version: int
    uncertainty: Uncertainty
    unread: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, entries: _Optional[_Iterable[_Union[_data_pb2.Entry, _Mapping]]] = ..., version: _Optional[int] = ..., uncertainty: _Optional[_Union[Uncertainty, _Mapping]] = ..., unread: _Optional[_Iterable[bytes]] = ...) -> None: ...

class GetEachRequest(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, keys: _Optional[_Iterable[bytes]] = ...) -> None: ...

class GetEachResponse(_message.Message):
    __slots__ = ("values", "versions", "skipped", "expiries")
    class ExpiriesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    VALUES_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    EXPIRIES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedScalarFieldContainer[bytes]
    versions: _containers.RepeatedScalarFieldContainer[int]
    skipped: _containers.RepeatedScalarFieldContainer[int]
    expiries: _containers.ScalarMap[int, int]
    def __init__(self, values: _Optional[_Iterable[bytes]] = ..., versions: _Optional[_Iterable[int]] = ..., skipped: _Optional[_Iterable[int]] = ..., expiries: _Optional[_Mapping[int, int]] = ...) -> None: ...

class ScanRequest(_message.Message):
    __slots__ = ("span", "at", "limit", "reverse")
    SPAN_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    REVERSE_FIELD_NUMBER: _ClassVar[int]
    span: _data_pb2.Span
    at: int
    limit: int
    reverse: bool
    def __init__(self, span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., at: _Optional[int] = ..., limit: _Optional[int] = ..., reverse: _Optional[bool] = ...) -> None: ...

class ScanResponse(_message.Message):
    __slots__ = ("entries", "version", "rest", "columns")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    REST_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[_data_pb2.Entry]
    version: int
    rest: _data_pb2.Span
    columns: Columns
    def __init__(self, entries: _Optional[_Iterable[_Union[_data_pb2.Entry, _Mapping]]] = ..., version: _Optional[int] = ..., rest: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., columns: _Optional[_Union[Columns, _Mapping]] = ...) -> None: ...

class Columns(_message.Message):
    __slots__ = ("keys", "values", "versions", "expiries")
    KEYS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    EXPIRIES_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    values: _containers.RepeatedScalarFieldContainer[bytes]
    versions: _containers.RepeatedScalarFieldContainer[int]
    expiries: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, keys: _Optional[_Iterable[bytes]] = ..., values: _Optional[_Iterable[bytes]] = ..., versions: _Optional[_Iterable[int]] = ..., expiries: _Optional[_Iterable[int]] = ...) -> None: ...

class HistoryRequest(_message.Message):
    __slots__ = ("key", "at")
    KEY_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    at: int
    def __init__(self, key: _Optional[bytes] = ..., at: _Optional[int] = ...) -> None: ...

class HistoryResponse(_message.Message):
    __slots__ = ("entries", "next")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[_data_pb2.Entry]
    next: int
    def __init__(self, entries: _Optional[_Iterable[_Union[_data_pb2.Entry, _Mapping]]] = ..., next: _Optional[int] = ...) -> None: ...

class WatchRequest(_message.Message):
    __slots__ = ("span", "after", "resume_key", "eager", "omit_old")
    SPAN_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    RESUME_KEY_FIELD_NUMBER: _ClassVar[int]
    EAGER_FIELD_NUMBER: _ClassVar[int]
    OMIT_OLD_FIELD_NUMBER: _ClassVar[int]
    span: _data_pb2.Span
    after: int
    resume_key: bytes
    eager: bool
    omit_old: bool
    def __init__(self, span: _Optional[_Union[_data_pb2.Span, _Mapping]] = ..., after: _Optional[int] = ..., resume_key: _Optional[bytes] = ..., eager: _Optional[bool] = ..., omit_old: _Optional[bool] = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("changes", "through", "resume_key")
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    THROUGH_FIELD_NUMBER: _ClassVar[int]
    RESUME_KEY_FIELD_NUMBER: _ClassVar[int]
    changes: _containers.RepeatedCompositeFieldContainer[_data_pb2.Change]
    through: int
    resume_key: bytes
    def __init__(self, changes: _Optional[_Iterable[_Union[_data_pb2.Change, _Mapping]]] = ..., through: _Optional[int] = ..., resume_key: _Optional[bytes] = ...) -> None: ...

class RecheckRequest(_message.Message):
    __slots__ = ("reads", "at", "prefixed")
    READS_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    PREFIXED_FIELD_NUMBER: _ClassVar[int]
    reads: _data_pb2.Reads
    at: int
    prefixed: bool
    def __init__(self, reads: _Optional[_Union[_data_pb2.Reads, _Mapping]] = ..., at: _Optional[int] = ..., prefixed: _Optional[bool] = ...) -> None: ...

class RecheckResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TurnRequest(_message.Message):
    __slots__ = ("owner", "keys", "age", "end")
    OWNER_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    AGE_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    owner: bytes
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    age: int
    end: bool
    def __init__(self, owner: _Optional[bytes] = ..., keys: _Optional[_Iterable[bytes]] = ..., age: _Optional[int] = ..., end: _Optional[bool] = ...) -> None: ...

class TurnResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class PreparedRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class PreparedResponse(_message.Message):
    __slots__ = ("transactions",)
    class Transaction(_message.Message):
        __slots__ = ("gid", "version", "age_ns", "began")
        GID_FIELD_NUMBER: _ClassVar[int]
        VERSION_FIELD_NUMBER: _ClassVar[int]
        AGE_NS_FIELD_NUMBER: _ClassVar[int]
        BEGAN_FIELD_NUMBER: _ClassVar[int]
        gid: bytes
        version: int
        age_ns: int
        began: int
        def __init__(self, gid: _Optional[bytes] = ..., version: _Optional[int] = ..., age_ns: _Optional[int] = ..., began: _Optional[int] = ...) -> None: ...
    TRANSACTIONS_FIELD_NUMBER: _ClassVar[int]
    transactions: _containers.RepeatedCompositeFieldContainer[PreparedResponse.Transaction]
    def __init__(self, transactions: _Optional[_Iterable[_Union[PreparedResponse.Transaction, _Mapping]]] = ...) -> None: ...

class Request(_message.Message):
    __slots__ = ("id", "patience_ms", "begin", "get", "scan", "history", "recheck", "commit", "resolve", "get_each", "watch", "prepared", "turn", "space", "with_turn")
    ID_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_MS_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    RECHECK_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    RESOLVE_FIELD_NUMBER: _ClassVar[int]
    GET_EACH_FIELD_NUMBER: _ClassVar[int]
    WATCH_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    TURN_FIELD_NUMBER: _ClassVar[int]
    SPACE_FIELD_NUMBER: _ClassVar[int]
    WITH_TURN_FIELD_NUMBER: _ClassVar[int]
    id: int
    patience_ms: int
    begin: BeginRequest
    get: GetRequest
    scan: ScanRequest
    history: HistoryRequest
    recheck: RecheckRequest
    commit: _data_pb2.Write
    resolve: _data_pb2.Write
    get_each: GetEachRequest
    watch: WatchRequest
    prepared: PreparedRequest
    turn: TurnRequest
    space: bytes
    with_turn: TurnRequest
    def __init__(self, id: _Optional[int] = ..., patience_ms: _Optional[int] = ..., begin: _Optional[_Union[BeginRequest, _Mapping]] = ..., get: _Optional[_Union[GetRequest, _Mapping]] = ..., scan: _Optional[_Union[ScanRequest, _Mapping]] = ..., history: _Optional[_Union[HistoryRequest, _Mapping]] = ..., recheck: _Optional[_Union[RecheckRequest, _Mapping]] = ..., commit: _Optional[_Union[_data_pb2.Write, _Mapping]] = ..., resolve: _Optional[_Union[_data_pb2.Write, _Mapping]] = ..., get_each: _Optional[_Union[GetEachRequest, _Mapping]] = ..., watch: _Optional[_Union[WatchRequest, _Mapping]] = ..., prepared: _Optional[_Union[PreparedRequest, _Mapping]] = ..., turn: _Optional[_Union[TurnRequest, _Mapping]] = ..., space: _Optional[bytes] = ..., with_turn: _Optional[_Union[TurnRequest, _Mapping]] = ...) -> None: ...

class Response(_message.Message):
    __slots__ = ("id", "failure", "begin", "get", "scan", "history", "recheck", "outcome", "get_each", "watch", "prepared", "turn")
    ID_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    RECHECK_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    GET_EACH_FIELD_NUMBER: _ClassVar[int]
    WATCH_FIELD_NUMBER: _ClassVar[int]
    PREPARED_FIELD_NUMBER: _ClassVar[int]
    TURN_FIELD_NUMBER: _ClassVar[int]
    id: int
    failure: _data_pb2.Failure
    begin: BeginResponse
    get: GetResponse
    scan: ScanResponse
    history: HistoryResponse
    recheck: RecheckResponse
    outcome: _data_pb2.Outcome
    get_each: GetEachResponse
    watch: WatchResponse
    prepared: PreparedResponse
    turn: TurnResponse
    def __init__(self, id: _Optional[int] = ..., failure: _Optional[_Union[_data_pb2.Failure, _Mapping]] = ..., begin: _Optional[_Union[BeginResponse, _Mapping]] = ..., get: _Optional[_Union[GetResponse, _Mapping]] = ..., scan: _Optional[_Union[ScanResponse, _Mapping]] = ..., history: _Optional[_Union[HistoryResponse, _Mapping]] = ..., recheck: _Optional[_Union[RecheckResponse, _Mapping]] = ..., outcome: _Optional[_Union[_data_pb2.Outcome, _Mapping]] = ..., get_each: _Optional[_Union[GetEachResponse, _Mapping]] = ..., watch: _Optional[_Union[WatchResponse, _Mapping]] = ..., prepared: _Optional[_Union[PreparedResponse, _Mapping]] = ..., turn: _Optional[_Union[TurnResponse, _Mapping]] = ...) -> None: ...

class BatchRequest(_message.Message):
    __slots__ = ("requests",)
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    requests: _containers.RepeatedCompositeFieldContainer[Request]
    def __init__(self, requests: _Optional[_Iterable[_Union[Request, _Mapping]]] = ...) -> None: ...

class BatchResponse(_message.Message):
    __slots__ = ("responses", "clock", "topology")
    RESPONSES_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    TOPOLOGY_FIELD_NUMBER: _ClassVar[int]
    responses: _containers.RepeatedCompositeFieldContainer[Response]
    clock: int
    topology: Topology
    def __init__(self, responses: _Optional[_Iterable[_Union[Response, _Mapping]]] = ..., clock: _Optional[int] = ..., topology: _Optional[_Union[Topology, _Mapping]] = ...) -> None: ...

class Topology(_message.Message):
    __slots__ = ("cluster_id", "node", "addresses", "routes", "roster_edition", "cluster_name", "version")
    class Route(_message.Message):
        __slots__ = ("start", "leader", "term", "range")
        START_FIELD_NUMBER: _ClassVar[int]
        LEADER_FIELD_NUMBER: _ClassVar[int]
        TERM_FIELD_NUMBER: _ClassVar[int]
        RANGE_FIELD_NUMBER: _ClassVar[int]
        start: bytes
        leader: int
        term: int
        range: int
        def __init__(self, start: _Optional[bytes] = ..., leader: _Optional[int] = ..., term: _Optional[int] = ..., range: _Optional[int] = ...) -> None: ...
    class AddressesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    ROUTES_FIELD_NUMBER: _ClassVar[int]
    ROSTER_EDITION_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    cluster_id: bytes
    node: int
    addresses: _containers.ScalarMap[int, str]
    routes: _containers.RepeatedCompositeFieldContainer[Topology.Route]
    roster_edition: int
    cluster_name: str
    version: int
    def __init__(self, cluster_id: _Optional[bytes] = ..., node: _Optional[int] = ..., addresses: _Optional[_Mapping[int, str]] = ..., routes: _Optional[_Iterable[_Union[Topology.Route, _Mapping]]] = ..., roster_edition: _Optional[int] = ..., cluster_name: _Optional[str] = ..., version: _Optional[int] = ...) -> None: ...
