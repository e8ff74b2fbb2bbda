"""The OpenAPI document, made from the table of routes and the types that they use."""

import re
from typing import Any

import msgspec

from exchange.bridges.web.encoding import WIDE, Failure
from exchange.bridges.web.routes import ROUTES, Route
from exchange.bridges.web.schemas import NewOrder, OrderChanges
from exchange_protocol.codes import Reason

_REFERENCE = "#/components/schemas/{name}"
_DIGITS = {"type": "string", "pattern": "^[0-9]+$"}
_NULL = {"type": "null"}
_ACCOUNT = {
    "name": "X-Account",
    "in": "header",
    "schema": {"type": "string", "default": "default"},
}
_FAILURES = {
    "4XX": "Refused. Nothing changed.",
    "503": "The venue cannot take it now. Nothing changed.",
}
_UNKNOWN = {
    "504": "The command may or may not have been applied. An order with a text id is safe to send "
    "again: 409 then means that it was placed. For anything else, look in /v1/history/orders."
}


def _json(schema: Any) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _as_written(components: dict[str, Any]) -> dict[str, Any]:
    """Follow `encoding.encode`, which names reasons and quotes 64-bit numbers."""
    components["Reason"] = {"type": "string", "enum": [each.name.lower() for each in Reason]}
    for name, schema in components.items():
        if name not in (NewOrder.__name__, OrderChanges.__name__):
            fields = schema.get("properties", {})
            for key in WIDE & fields.keys():
                may_be_null = _NULL in fields[key].get("anyOf", ())
                fields[key] = {"anyOf": [_DIGITS, _NULL]} if may_be_null else _DIGITS
    return components


def _parameters(route: Route) -> list[dict[str, Any]]:
    in_path = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    fields = msgspec.json.schema(route.query)["$defs"][route.query.__name__]["properties"]
    in_query = [{"name": name, "in": "query", "schema": schema} for name, schema in fields.items()]
    return [*in_path, *in_query, *([_ACCOUNT] if route.needs_account else [])]


def _result(route: Route) -> Any:
    return route.handler.__annotations__["return"]


def _operation(route: Route, schemas: dict[Any, Any]) -> dict[str, Any]:
    failures = _FAILURES if route.method == "GET" else _FAILURES | _UNKNOWN
    responses = {str(route.status): {"description": "Done."}}
    if result := _result(route):
        responses[str(route.status)] |= _json(schemas[result])
    for status, meaning in failures.items():
        responses[status] = {"description": meaning, **_json(schemas[Failure])}
    operation = {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__ or "",
        "parameters": _parameters(route),
        "security": [{"token": []}, {}] if route.needs_account else [],
        "responses": responses,
    }
    if route.body:
        operation["requestBody"] = {"required": True, **_json(schemas[route.body])}
    return operation


def document() -> dict[str, Any]:
    types = [Failure, *(shape for each in ROUTES for shape in (each.body, _result(each)) if shape)]
    references, components = msgspec.json.schema_components(types, ref_template=_REFERENCE)
    schemas = dict(zip(types, references, strict=True))
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "exchange",
            "version": "1",
            "description": "Prices, ids, times and the quantities of a fractional lot are strings. "
            "The WebSocket is at /v1/ws.",
        },
        "paths": paths,
        "components": {
            "schemas": _as_written(components),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
