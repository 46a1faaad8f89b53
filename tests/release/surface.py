"""The names that programs are written against, each with the facts that must stay true of it."""

import dataclasses
import enum
import inspect

import click

import kvstore
from kvstore import aio, config, saga, xa
from kvstore.cli.main import kvctl
from kvstore.saga import definition, testing
from kvstore.v1 import admin_pb2, kv_pb2
from txn.v1 import data_pb2

_INTERNAL = {
    "of",
    "requirement",
    "give_up",
    "take",
    "put_back",
    "fetch",
    "is_open",
    "outline",
    "shape",
    "undoable",
}
"""For other parts of the library to call."""
_OF_A_RECORD = "type id input state results error timeline started_at ended_at has_ended is_at_rest"
_MADE_BY_USERS = "Add Breaker Check Choreography Delete Fault Get Put Saga Worker"


def current():
    return dict(sorted([*_python(), *_commands(kvctl, "kvctl"), *_settings(), *_protos()]))


def to_text(surface):
    return "".join(f"{name}\t{' '.join(facts)}".rstrip() + "\n" for name, facts in surface.items())


def from_text(text):
    lines = (line.partition("\t") for line in text.splitlines())
    return {name: facts.split() for name, _, facts in lines}


def lost(released, now):
    gone = [name for name in released if name not in now]
    return gone + [
        f"{name}: {fact}"
        for name in now
        for fact in released.get(name, ())
        if fact not in now[name]
    ]


def _python():
    for module in kvstore, aio, saga, testing, xa:
        for name in module.__all__:
            yield from _thing(f"{module.__name__}.{name}", getattr(module, name))
    yield from _thing("kvstore.saga.Saga.step().compensation", definition.Step.compensation)


def _thing(name, thing):
    if inspect.isfunction(thing):
        yield name, _parameters(thing)
    elif inspect.isclass(thing):
        yield name, _parameters(thing) if thing.__name__ in _MADE_BY_USERS.split() else []
        for member in _members(thing):
            yield from _thing(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name, [thing.value] if isinstance(thing, enum.StrEnum) else []


def _members(kind):
    if kind is saga.Record:
        return _OF_A_RECORD.split()
    names = {
        name for own in kind.__mro__ if own.__module__.startswith("kvstore") for name in vars(own)
    }
    if dataclasses.is_dataclass(kind):
        names.update(field.name for field in dataclasses.fields(kind))
    return [name for name in names - _INTERNAL if not name.startswith("_")]


def _parameters(function):
    """`0:key` may be given by position. `needs=` is all that must be given."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [p.name for p in parameters if p.default is p.empty]
    return [
        *["async"] * inspect.iscoroutinefunction(function),
        *(
            p.name if p.kind >= p.KEYWORD_ONLY else f"{n}:{p.name}"
            for n, p in enumerate(parameters)
        ),
        f"needs={','.join(needed)}",
    ]


def _commands(command, name):
    options = [p for p in command.params if isinstance(p, click.Option)]
    yield name, [flag for option in options for flag in (*option.opts, *option.secondary_opts)]
    if isinstance(command, click.Group):
        context = click.Context(command)
        for inner in command.list_commands(context):
            yield from _commands(command.get_command(context, inner), f"{name} {inner}")


def _settings():
    yield "cluster.toml [cluster]", list(config._CLUSTER_KEYS)
    yield "cluster.toml [[node]]", list(config._NODE_KEYS)


def _protos():
    for file in kv_pb2.DESCRIPTOR, admin_pb2.DESCRIPTOR, data_pb2.DESCRIPTOR:
        for service in file.services_by_name.values():
            for method in service.methods:
                takes = "stream:" * method.client_streaming + method.input_type.name
                gives = "stream:" * method.server_streaming + method.output_type.name
                yield f"rpc {method.full_name}", [f"takes={takes}", f"gives={gives}"]
        yield from _types(file.message_types_by_name.values(), file.enum_types_by_name.values())


def _types(messages, enums):
    for kind in enums:
        yield f"enum {kind.full_name}", [f"{value.number}:{value.name}" for value in kind.values]
    for message in messages:
        yield f"message {message.full_name}", [*map(_field, message.fields)]
        yield from _types(message.nested_types, message.enum_types)


def _field(field):
    kind = field.message_type or field.enum_type
    return (
        f"{field.number}:{field.name}:{kind.name if kind else field.type}"
        + "[]" * field.is_repeated
    )
