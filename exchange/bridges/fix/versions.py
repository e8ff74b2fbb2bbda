"""The versions that the venue speaks. It composes every message once, and adapts it here."""

from collections.abc import Iterable
from typing import Any

from exchange.bridges.fix.dictionary import dictionary
from exchange.bridges.fix.messages import Field
from exchange.bridges.fix.orders import AT_THE_CLOSE, TRAILING
from exchange.bridges.fix.tags import ExecType, MsgType, OrdStatus, Tag

FIX42, FIX44, FIXT = VERSIONS = "FIX.4.2", "FIX.4.4", "FIXT.1.1"
FIX50SP2 = "9"  # ApplVerID

_NEW, _STATUS = 0, 3  # ExecTransType
# The highest code that FIX 4.2 has for each, and what stands in for a later one.
_CODES_42: dict[int, tuple[int, int | None]] = {
    Tag.OrdRejReason: (8, 0),  # broker option
    Tag.CxlRejReason: (3, 2),  # broker option
    Tag.ExecRestatementReason: (5, 4),  # broker option
    Tag.SecurityTradingStatus: (20, 4),  # no open, no resume
    Tag.SessionRejectReason: (11, None),
}


def adapt(version: str, kind: MsgType, fields: Iterable[Field]) -> list[Field]:
    """A field that the version lacks is left out."""
    if version == FIX42:
        fields = map(_code_in_42, fields)
        if kind == MsgType.ExecutionReport:
            fields = _execution_in_42(dict(fields)).items()
    defined = dictionary(version).tags
    return [field for field in fields if field[0] in defined]


def _code_in_42(field: Field) -> Field:
    tag, value = field
    if tag in _CODES_42 and isinstance(value, int) and value > _CODES_42[tag][0]:
        return tag, _CODES_42[tag][1]
    return field


def _execution_in_42(report: dict[int, Any]) -> dict[int, Any]:
    """It has no ExecType for a trade or a status: the order's status stands in."""
    kind, status = report[Tag.ExecType], report[Tag.OrdStatus]
    report[Tag.ExecTransType] = _STATUS if kind == ExecType.STATUS else _NEW
    # A drop copy may be told of an order with these, for which it has no codes.
    if report.get(Tag.TimeInForce) == AT_THE_CLOSE:
        del report[Tag.TimeInForce]
    report[Tag.ExecInst] = (report.get(Tag.ExecInst) or "").removesuffix(TRAILING).strip() or None
    if kind in (ExecType.TRADE, ExecType.STATUS):
        report[Tag.ExecType] = status
    elif kind == ExecType.REPLACED and status == OrdStatus.NEW:
        report[Tag.OrdStatus] = OrdStatus.REPLACED
    return report
