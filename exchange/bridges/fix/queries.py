"""The answers to SecurityListRequest and RequestForPositions."""

import functools
import secrets

from exchange.bridges.fix.messages import Field, Message, Route, timestamp
from exchange.bridges.fix.orders import read_symbol
from exchange.bridges.fix.session import Handlers, Session
from exchange.bridges.fix.tags import MsgType, Tag
from exchange.bridges.fix.venue_client import VenueClient
from exchange.client.asynchronous import AsyncClient
from exchange.client.results import Position, Positions
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Instrument

SYMBOLS_PER_MESSAGE = 100

ONE_SYMBOL, ALL_SECURITIES = "0", "4"  # SecurityListRequestType
POSITIONS = "0"  # PosReqType
# SecurityRequestResult and PosReqResult
VALID, INVALID, NONE_FOUND, UNSUPPORTED, OTHER = 0, 1, 2, 4, 99
COMPLETED, REJECTED = 0, 2  # PosReqStatus


def _new_id() -> str:
    return secrets.token_hex(8)


def _security(instrument: Instrument) -> list[Field]:
    return [
        (Tag.Symbol, instrument.symbol),
        (Tag.MinPriceIncrement, instrument.tick),
        (Tag.RoundLot, instrument.lot),
        (Tag.Text, f"tick {instrument.tick:f}"),  # FIX 4.4 has no field for it
    ]


def _holding(position: Position) -> list[Field]:
    return [
        (Tag.Symbol, position.symbol),
        (Tag.SettlPrice, position.average_price),
        (Tag.SettlPriceType, 2),  # theoretical
        (Tag.PriorSettlPrice, position.average_price),
        (Tag.NoPositions, 1),
        (Tag.PosType, "TOT"),
        (Tag.LongQty, max(position.quantity, 0)),
        (Tag.ShortQty, max(-position.quantity, 0)),
        (Tag.NoPosAmt, 1),
        (Tag.PosAmtType, "CASH"),
        (Tag.PosAmt, position.cash),
    ]


class Queries:
    def __init__(self, session: Session, venue_client: VenueClient, comp_id: str) -> None:
        self._session = session
        self._venue_client = venue_client
        self._comp_id = comp_id

    @property
    def handlers(self) -> Handlers:
        return {
            MsgType.SecurityListRequest: self._list_securities,
            MsgType.RequestForPositions: self._request_positions,
        }

    def _list_securities(self, message: Message) -> None:
        scope = message.text(Tag.SecurityListRequestType)
        head: list[Field] = [(Tag.SecurityReqID, message.text(Tag.SecurityReqID))]
        head.append((Tag.SecurityResponseID, _new_id()))
        symbol = read_symbol(message) if scope == ONE_SYMBOL and Tag.Symbol in message else None
        instruments = self._venue_client.instruments.values()
        found = [each for each in instruments if symbol in (None, each.symbol)]
        if scope not in (ONE_SYMBOL, ALL_SECURITIES) or not found:
            result = INVALID if found else NONE_FOUND
            self._session.send(MsgType.SecurityList, [*head, (Tag.SecurityRequestResult, result)])
            return
        head += [(Tag.SecurityRequestResult, VALID), (Tag.TotNoRelatedSym, len(found))]
        for start in range(0, len(found), SYMBOLS_PER_MESSAGE):
            part = found[start : start + SYMBOLS_PER_MESSAGE]
            fields = [*head, (Tag.LastFragment, "Y" if part[-1] is found[-1] else "N")]
            fields.append((Tag.NoRelatedSym, len(part)))
            fields += (field for each in part for field in _security(each))
            self._session.send(MsgType.SecurityList, fields)

    def _request_positions(self, message: Message) -> None:
        kind = message.text(Tag.PosReqType)
        symbol = read_symbol(message) if Tag.Symbol in message else None
        head: list[Field] = [
            (Tag.PosReqID, message.text(Tag.PosReqID)),
            (Tag.NoPartyIDs, 1),
            (Tag.PartyID, self._comp_id),
            (Tag.PartyIDSource, "D"),  # proprietary
            (Tag.PartyRole, 38),  # position account
            (Tag.Account, message.optional(Tag.Account) or self._comp_id),
            (Tag.AccountType, 1),  # customer
        ]
        route = self._session.route
        if kind != POSITIONS:
            self._acknowledge(head, route, UNSUPPORTED, "PosReqType takes 0 (positions)")
        elif symbol and symbol not in self._venue_client.instruments:
            self._acknowledge(head, route, INVALID, f"the venue does not list {symbol!a}")
        else:
            answer = functools.partial(self._report_positions, head, route, symbol)
            self._venue_client.call(AsyncClient.positions, answer)

    def _report_positions(
        self, head: list[Field], route: Route, symbol: str | None, outcome: Positions | Rejected
    ) -> None:
        if isinstance(outcome, Rejected):
            self._acknowledge(head, route, OTHER, str(outcome))
            return
        held = [
            each for each in outcome.values() if each.quantity and symbol in (None, each.symbol)
        ]
        head = [*head, (Tag.TotalNumPosReports, len(held))]
        self._acknowledge(head, route, VALID if held else NONE_FOUND)
        today = timestamp(self._session.clock.market_ns() / 1e9)[:8]
        head += [(Tag.PosReqType, POSITIONS), (Tag.PosReqResult, VALID)]
        head.append((Tag.ClearingBusinessDate, today))
        for position in held:
            fields = [(Tag.PosMaintRptID, _new_id()), *head, *_holding(position)]
            self._session.send(MsgType.PositionReport, fields, route)

    def _acknowledge(
        self, head: list[Field], route: Route, result: int, refusal: str | None = None
    ) -> None:
        fields: list[Field] = [(Tag.PosMaintRptID, _new_id()), *head, (Tag.PosReqResult, result)]
        fields += [(Tag.PosReqStatus, REJECTED if refusal else COMPLETED), (Tag.Text, refusal)]
        self._session.send(MsgType.RequestForPositionsAck, fields, route)
