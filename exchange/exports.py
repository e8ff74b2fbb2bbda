"""Every public name but `OrderBook`, which alone needs Numba."""

from exchange.client.asynchronous import AsyncBatchFeed, AsyncClient, AsyncFeed
from exchange.client.bars import Bars
from exchange.client.blocking import BatchFeed, Client, Feed
from exchange.client.book_builder import BookBuilder
from exchange.client.events import (
    Bar,
    BestBidOffer,
    DepthUpdate,
    Event,
    Gap,
    OrderEvent,
    RestingOrder,
    Snapshot,
    Status,
    Trade,
    Uncross,
)
from exchange.client.questions import HistoryGap, Page
from exchange.client.results import (
    AccountFill,
    Balance,
    Depth,
    Fill,
    Level,
    Order,
    Position,
    Report,
)
from exchange.venue.embedded import Venue
from exchange_protocol.codes import (
    EventKind,
    Flag,
    Kind,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.errors import (
    BadInput,
    ExchangeError,
    OutcomeUnknown,
    Rejected,
    StorageError,
    VenueUnavailable,
)
from exchange_protocol.hours import Clock
from exchange_protocol.prices import Instrument
from exchange_protocol.records import BAR as BAR_ROW
from exchange_protocol.records import COMMAND, DEPTH_ROW, EVENT, REPORT
from exchange_protocol.status import VenueStatus

__all__ = [
    "BAR_ROW", "COMMAND", "DEPTH_ROW", "EVENT", "REPORT",
    "AccountFill", "AsyncBatchFeed", "AsyncClient",
    "AsyncFeed", "BadInput", "Balance", "Bar", "Bars", "BatchFeed", "BestBidOffer", "BookBuilder",
    "Client", "Clock", "Depth", "DepthUpdate", "Event", "EventKind", "ExchangeError", "Feed",
    "Fill", "Flag", "Gap", "HistoryGap", "Instrument", "Kind", "Level", "Order", "OrderEvent",
    "OutcomeUnknown", "Page", "Phase", "Position", "Reason", "Rejected", "Report", "ReportFlag",
    "ReportKind", "RestingOrder", "SelfTrade", "Side", "Snapshot", "Status", "StorageError",
    "TimeInForce", "Trade", "Uncross", "Venue", "VenueStatus", "VenueUnavailable",
]  # fmt: skip
