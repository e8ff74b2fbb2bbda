"""A stock exchange that runs on a laptop. docs/python.md describes every name here."""

from typing import TYPE_CHECKING, Any

from exchange._async import AsyncClient, AsyncFeed
from exchange._client import Client, Feed
from exchange._venue import Venue
from exchange_protocol.book_builder import BookBuilder
from exchange_protocol.codes import (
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
from exchange_protocol.events import (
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
from exchange_protocol.prices import Instrument
from exchange_protocol.records import COMMAND, REPORT
from exchange_protocol.results import Depth, Fill, Level, Order, Position, Report, VenueStatus

if TYPE_CHECKING:
    from exchange._order_book import OrderBook

__all__ = [
    "COMMAND", "REPORT", "AsyncClient", "AsyncFeed", "BadInput", "BestBidOffer", "BookBuilder",
    "Client", "Depth", "DepthUpdate", "Event", "ExchangeError", "Feed", "Fill", "Flag", "Gap",
    "Instrument", "Kind", "Level", "Order", "OrderBook", "OrderEvent", "OutcomeUnknown", "Phase",
    "Position", "Reason", "Rejected", "Report", "ReportFlag", "ReportKind", "RestingOrder",
    "SelfTrade", "Side", "Snapshot", "Status", "StorageError", "TimeInForce", "Trade", "Uncross",
    "Venue", "VenueStatus", "VenueUnavailable",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Only `OrderBook` needs Numba, which is slow to import."""
        if name == "OrderBook":
            from exchange._order_book import OrderBook

            return OrderBook
        raise AttributeError(f"module 'exchange' has no attribute {name!r}")
