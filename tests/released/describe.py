"""What a program can depend on, as one fact a line. A later release may add lines, and drop none.

At a release: python -m tests.released.describe > tests/released/COMMIT.txt
"""

import ast
import enum
import inspect
import json
import textwrap
import typing
import urllib.request

import msgspec
import numpy as np
import typer

import exchange
import exchange.sim
from exchange import cli
from exchange_protocol import codes, records, settings

# The numbers that cross a socket. The rest of codes.py stays between the venue's own processes.
WIRE_CODES = ["Action", "Channel", "EventKind", "LoginFlag", "NoticeKind"]
WIRE_RECORDS = [
    "COMMAND", "CONTROL", "DEPTH_ROW", "EVENT", "INSTRUMENT_ROW", "LOGIN", "NOTICE", "ORDER_ROW",
    "POSITION_ROW", "REPORT", "SUBSCRIBE", "TOKEN",
]  # fmt: skip


def _signature(name, function):
    required, parameters = [], inspect.signature(function).parameters.values()
    for place, each in enumerate(each for each in parameters if each.name != "self"):
        if each.kind == each.VAR_KEYWORD:
            (keywords,) = typing.get_args(each.annotation) or [None]
            yield from (f"{name}({key}=)" for key in getattr(keywords, "__annotations__", ["**"]))
            continue
        default = "" if each.default is each.empty else f" = {each.default!r}"
        required += [] if default else [each.name]
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{name}({each.name}=){default}"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name}(#{place} {each.name})"
    awaited = inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)
    yield f"{name} requires ({', '.join(required)}){' async' * awaited}"


def _attributes(kind):
    """Those of the class, and those that its methods give an instance."""
    found = {name for name in dir(kind) if not hasattr(BaseException, name)}
    for base in kind.__mro__:
        if base.__module__.startswith("exchange"):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    found |= {node.attr} if getattr(node.value, "id", "") == "self" else set()
    protocols = {f"__{a}{b}__" for a in ("", "a") for b in ("enter", "exit", "iter", "next")}
    return [name for name in found if not name.startswith("_") or name in protocols]


def _value(name, value):
    yield name
    if isinstance(value, np.dtype):
        yield f"{name} has {value.itemsize} bytes"
        for field, (kind, offset) in value.fields.items():
            yield from [f"{name}.{field} {kind} at {offset}"] * (field not in ("reserved", "spare"))
    elif isinstance(value, enum.EnumMeta):
        yield from (f"{name}.{key} = {each.value}" for key, each in value.__members__.items())
    elif inspect.isfunction(value):
        yield from _signature(name, value)
    elif inspect.isclass(value):
        if issubclass(value, BaseException):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
        if inspect.isfunction(value.__init__) or not issubclass(value, BaseException):
            yield from _signature(name, value)
        for member in _attributes(value):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(value, member, None)) and member[0] != "_":
                yield from _signature(f"{name}.{member}", method)


def _python():
    for module in (exchange, exchange.sim):
        for name in module.__all__:
            yield from _value(f"{module.__name__}.{name}", getattr(module, name))


def _frames():
    for module, names in ((codes, WIRE_CODES), (records, WIRE_RECORDS)):
        for name in names:
            yield from _value(f"wire {name}", getattr(module, name))


def _settings(section=settings.Settings, prefix="setting "):
    for field in msgspec.structs.fields(section):
        default = "" if field.default is msgspec.NODEFAULT else f" = {field.default!r}"
        yield prefix + field.name + default
        yield f"{prefix}{field.name} = {field.default}"  # so that Decimal(1) is still 1
        for kind in (field.type, *typing.get_args(field.type)):
            if hasattr(kind, "__struct_fields__"):
                yield from _settings(kind, f"{prefix}{field.name}.")


def _commands():
    for name, command in typer.main.get_command(cli._app).commands.items():
        required = [each.name for each in command.params if each.required]
        yield f"command {name} requires {len(required)}"
        for place, each in enumerate(command.params):
            is_option = each.param_type_name == "option"
            for flag in [*each.opts, *each.secondary_opts] if is_option else [f"#{place}"]:
                yield f"command {name} {flag} = {each.default!r} {each.envvar or ''}".strip()


def _routes(venue):
    with urllib.request.urlopen(f"http://{venue.http_address}/v1/openapi.json") as answer:
        document = json.load(answer)

    def fields(name, schema, is_request):
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        if is_request and "properties" in schema:
            yield f"{name} requires {sorted(schema.get('required', ()))}"
        for key, inner in schema.get("properties", {}).items():
            yield f"{name}.{key}"
            if key != "legs":  # which are orders again
                yield from fields(f"{name}.{key}", inner, is_request)
        if schema.get("items"):
            yield from fields(name, schema["items"], is_request)

    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            name = f"route {method.upper()} {path}"
            for each in operation["parameters"]:
                yield f"{name} {each['in']} {each['name']} = {each['schema'].get('default')!r}"
            status, done = next(iter(operation["responses"].items()))
            yield f"{name} {status}"
            for part, message in (("body", operation.get("requestBody", {})), ("answer", done)):
                for content in message.get("content", {}).values():
                    yield from fields(f"{name} {part}", content["schema"], part == "body")


def describe(venue):
    return {*_python(), *_frames(), *_settings(), *_commands(), *_routes(venue)}


if __name__ == "__main__":
    with exchange.Venue("A") as running:
        print(*sorted(describe(running)), sep="\n")
