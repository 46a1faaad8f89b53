from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Span(_message.Message):
    __slots__ = ("start", "end")
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    start: bytes
    end: bytes
    def __init__(self, start: _Optional[bytes] = ..., end: _Optional[bytes] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("key", "value", "version", "expires_at")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    value: bytes
    version: int
    expires_at: int
    def __init__(self, key: _Optional[bytes] = ..., value: _Optional[bytes] = ..., version: _Optional[int] = ..., expires_at: _Optional[int] = ...) -> None: ...

class Change(_message.Message):
    __slots__ = ("key", "old", "new", "version", "expires_at")
    KEY_FIELD_NUMBER: _ClassVar[int]
    OLD_FIELD_NUMBER: _ClassVar[int]
    NEW_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    old: bytes
    new: bytes
    version: int
    expires_at: int
    def __init__(self, key: _Optional[bytes] = ..., old: _Optional[bytes] = ..., new: _Optional[bytes] = ..., version: _Optional[int] = ..., expires_at: _Optional[int] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("fingerprint", "note", "results")
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    NOTE_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    fingerprint: bytes
    note: bytes
    results: _containers.RepeatedCompositeFieldContainer[Result]
    def __init__(self, fingerprint: _Optional[bytes] = ..., note: _Optional[bytes] = ..., results: _Optional[_Iterable[_Union[Result, _Mapping]]] = ...) -> None: ...

class Op(_message.Message):
    __slots__ = ("key", "get", "put", "delete", "add", "check", "delete_range", "receipt", "ttl_ns", "expires_at")
    class Get(_message.Message):
        __slots__ = ()
        def __init__(self) -> None: ...
    class Delete(_message.Message):
        __slots__ = ()
        def __init__(self) -> None: ...
    class Add(_message.Message):
        __slots__ = ("amount", "minimum")
        AMOUNT_FIELD_NUMBER: _ClassVar[int]
        MINIMUM_FIELD_NUMBER: _ClassVar[int]
        amount: str
        minimum: str
        def __init__(self, amount: _Optional[str] = ..., minimum: _Optional[str] = ...) -> None: ...
    class Check(_message.Message):
        __slots__ = ("version", "value", "alive")
        VERSION_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        ALIVE_FIELD_NUMBER: _ClassVar[int]
        version: int
        value: bytes
        alive: bool
        def __init__(self, version: _Optional[int] = ..., value: _Optional[bytes] = ..., alive: _Optional[bool] = ...) -> None: ...
    class DeleteRange(_message.Message):
        __slots__ = ("end",)
        END_FIELD_NUMBER: _ClassVar[int]
        end: bytes
        def __init__(self, end: _Optional[bytes] = ...) -> None: ...
    KEY_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    ADD_FIELD_NUMBER: _ClassVar[int]
    CHECK_FIELD_NUMBER: _ClassVar[int]
    DELETE_RANGE_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    TTL_NS_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    get: Op.Get
    put: bytes
    delete: Op.Delete
    add: Op.Add
    check: Op.Check
    delete_range: Op.DeleteRange
    receipt: Receipt
    ttl_ns: int
    expires_at: int
    def __init__(self, key: _Optional[bytes] = ..., get: _Optional[_Union[Op.Get, _Mapping]] = ..., put: _Optional[bytes] = ..., delete: _Optional[_Union[Op.Delete, _Mapping]] = ..., add: _Optional[_Union[Op.Add, _Mapping]] = ..., check: _Optional[_Union[Op.Check, _Mapping]] = ..., delete_range: _Optional[_Union[Op.DeleteRange, _Mapping]] = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ..., ttl_ns: _Optional[int] = ..., expires_at: _Optional[int] = ...) -> None: ...

class Reads(_message.Message):
    __slots__ = ("version", "keys", "spans")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    SPANS_FIELD_NUMBER: _ClassVar[int]
    version: int
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    spans: _containers.RepeatedCompositeFieldContainer[Span]
    def __init__(self, version: _Optional[int] = ..., keys: _Optional[_Iterable[bytes]] = ..., spans: _Optional[_Iterable[_Union[Span, _Mapping]]] = ...) -> None: ...

class Bundle(_message.Message):
    __slots__ = ("keys", "values", "actions", "size", "members", "read_at")
    class Action(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        PUT: _ClassVar[Bundle.Action]
        DELETE: _ClassVar[Bundle.Action]
        ADD: _ClassVar[Bundle.Action]
        READ: _ClassVar[Bundle.Action]
    PUT: Bundle.Action
    DELETE: Bundle.Action
    ADD: Bundle.Action
    READ: Bundle.Action
    KEYS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    READ_AT_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    values: _containers.RepeatedScalarFieldContainer[bytes]
    actions: _containers.RepeatedScalarFieldContainer[Bundle.Action]
    size: int
    members: _containers.RepeatedScalarFieldContainer[int]
    read_at: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, keys: _Optional[_Iterable[bytes]] = ..., values: _Optional[_Iterable[bytes]] = ..., actions: _Optional[_Iterable[_Union[Bundle.Action, str]]] = ..., size: _Optional[int] = ..., members: _Optional[_Iterable[int]] = ..., read_at: _Optional[_Iterable[int]] = ...) -> None: ...

class Write(_message.Message):
    __slots__ = ("ops", "reads", "issued_at", "nonce", "age", "strict", "bundle", "prefixed", "phase", "restoring")
    class Phase(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ONE_PHASE: _ClassVar[Write.Phase]
        PREPARE: _ClassVar[Write.Phase]
        COMMIT: _ClassVar[Write.Phase]
        ROLLBACK: _ClassVar[Write.Phase]
    ONE_PHASE: Write.Phase
    PREPARE: Write.Phase
    COMMIT: Write.Phase
    ROLLBACK: Write.Phase
    OPS_FIELD_NUMBER: _ClassVar[int]
    READS_FIELD_NUMBER: _ClassVar[int]
    ISSUED_AT_FIELD_NUMBER: _ClassVar[int]
    NONCE_FIELD_NUMBER: _ClassVar[int]
    AGE_FIELD_NUMBER: _ClassVar[int]
    STRICT_FIELD_NUMBER: _ClassVar[int]
    BUNDLE_FIELD_NUMBER: _ClassVar[int]
    PREFIXED_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    RESTORING_FIELD_NUMBER: _ClassVar[int]
    ops: _containers.RepeatedCompositeFieldContainer[Op]
    reads: Reads
    issued_at: int
    nonce: bytes
    age: int
    strict: bool
    bundle: Bundle
    prefixed: bool
    phase: Write.Phase
    restoring: bool
    def __init__(self, ops: _Optional[_Iterable[_Union[Op, _Mapping]]] = ..., reads: _Optional[_Union[Reads, _Mapping]] = ..., issued_at: _Optional[int] = ..., nonce: _Optional[bytes] = ..., age: _Optional[int] = ..., strict: _Optional[bool] = ..., bundle: _Optional[_Union[Bundle, _Mapping]] = ..., prefixed: _Optional[bool] = ..., phase: _Optional[_Union[Write.Phase, str]] = ..., restoring: _Optional[bool] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("op", "value", "deleted")
    OP_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    DELETED_FIELD_NUMBER: _ClassVar[int]
    op: int
    value: bytes
    deleted: int
    def __init__(self, op: _Optional[int] = ..., value: _Optional[bytes] = ..., deleted: _Optional[int] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("code", "message", "key", "space")
    class Code(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        CODE_UNSPECIFIED: _ClassVar[Failure.Code]
        CONFLICT: _ClassVar[Failure.Code]
        CONDITION_FAILED: _ClassVar[Failure.Code]
        INVALID_REQUEST: _ClassVar[Failure.Code]
        UNAVAILABLE: _ClassVar[Failure.Code]
        OUTCOME_UNKNOWN: _ClassVar[Failure.Code]
        HISTORY_EXPIRED: _ClassVar[Failure.Code]
        IDENTITY_EXPIRED: _ClassVar[Failure.Code]
        WITHDRAWN: _ClassVar[Failure.Code]
        STORAGE_FULL: _ClassVar[Failure.Code]
        PERMISSION_DENIED: _ClassVar[Failure.Code]
    CODE_UNSPECIFIED: Failure.Code
    CONFLICT: Failure.Code
    CONDITION_FAILED: Failure.Code
    INVALID_REQUEST: Failure.Code
    UNAVAILABLE: Failure.Code
    OUTCOME_UNKNOWN: Failure.Code
    HISTORY_EXPIRED: Failure.Code
    IDENTITY_EXPIRED: Failure.Code
    WITHDRAWN: Failure.Code
    STORAGE_FULL: Failure.Code
    PERMISSION_DENIED: Failure.Code
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    SPACE_FIELD_NUMBER: _ClassVar[int]
    code: Failure.Code
    message: str
    key: bytes
    space: bytes
    def __init__(self, code: _Optional[_Union[Failure.Code, str]] = ..., message: _Optional[str] = ..., key: _Optional[bytes] = ..., space: _Optional[bytes] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("version", "results", "failure", "versions")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    version: int
    results: _containers.RepeatedCompositeFieldContainer[Result]
    failure: Failure
    versions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, version: _Optional[int] = ..., results: _Optional[_Iterable[_Union[Result, _Mapping]]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., versions: _Optional[_Iterable[int]] = ...) -> None: ...
