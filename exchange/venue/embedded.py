"""A real venue in child processes, for programs and tests."""

import contextlib
import http.client
import select
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from exchange.client import commands
from exchange.client.blocking import Client
from exchange.client.children import start_module
from exchange.client.closing import Closing
from exchange.client.connection import TradingConnection
from exchange.client.market import Duration
from exchange.client.results import Level
from exchange.client.trading import TradingSession
from exchange.files.config import load_settings
from exchange_protocol.codes import Action, Reason
from exchange_protocol.errors import BadInput, ExchangeError, Rejected, VenueUnavailable
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Directory, Price, Quantity, to_seconds, to_whole
from ringbuf.progress import Meter

Quotes: TypeAlias = Iterable[tuple[Price, Quantity] | Level] | Mapping[Any, Quantity]

START_S = 300  # with no word from the supervisor, which may be replaying a long journal
STOP_S = 30
RESET_S = 60
LONGEST_DELAY_S = 3600


def _pairs(quotes: Quotes) -> Iterable[tuple[Price, Quantity]]:
    for quote in quotes.items() if isinstance(quotes, Mapping) else quotes:
        pair: Sequence[Any] = quote[:2] if isinstance(quote, Level) else quote
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise BadInput(f'give (price, quantity) pairs, as in [("99.98", 100)], not {quote!r}')
        yield pair[0], pair[1]


def _microseconds(value: float, what: str) -> int:
    seconds = to_seconds(value)
    if seconds is None or not 0 <= seconds <= LONGEST_DELAY_S:
        raise BadInput(f"{what} must be from 0 to {LONGEST_DELAY_S:,} seconds, not {value!r}")
    return round(seconds * 1e6)


def _count(value: int) -> int:
    if (whole := to_whole(value)) is None or not 0 <= whole < 2**32:
        raise BadInput(f"count must be a whole number from 0 to 2^32-1, not {value!r}")
    return whole


class Venue(Closing):
    """Starts at once on free ports, and ends on `close`, or with this process.

    Other keywords are those of a settings file, and override `config`.
    """

    def __init__(
        self,
        symbols: str | Iterable[str] | None = None,
        *,
        config: str | Path | None = None,
        port: int = 0,
        **settings: Any,
    ) -> None:
        listed = symbols if symbols is None or isinstance(symbols, str) else list(symbols)
        self._settings = load_settings(config, symbols=listed, port=port, **settings)
        self.symbols = self._settings.symbols
        self._admin: TradingConnection | None = None
        self._admin_lock = threading.Lock()
        self._folder = tempfile.TemporaryDirectory(prefix="exchange-venue-")
        self._log = Path(self._folder.name, "log")
        self._last_log = ""
        self._ready_file = Path(self._folder.name, "ready.json")
        with self._log.open("wb") as log:
            self._process = start_module("exchange.venue", self._ready_file, bufsize=0, stderr=log)
        try:
            ready = self._await_start()
        except BaseException:
            self.close()
            raise
        self.address: str = ready["venue"]
        self.feed_address: str = ready["feed"]
        self.http_address: str = ready["http"]
        self.fix_address: str = ready["fix"]
        if not self.symbols:  # they are those of the data folder
            with Client(self.address, None) as client:
                self.symbols = list(client.instruments)

    @property
    def pid(self) -> int:
        """The supervisor's."""
        return self._process.pid

    @property
    def ready(self) -> dict[str, Any]:
        """The ready file: every address, and the current process ids."""
        return msgspec.json.decode(self._ready_file.read_bytes(), type=dict[str, Any])

    @property
    def log(self) -> str:
        """What the venue has written to its standard error."""
        with contextlib.suppress(FileNotFoundError):  # it goes with the venue
            self._last_log = self._log.read_text(errors="replace")
        return self._last_log

    def client(self, account: str = "default", **options: Any) -> Client:
        """A client with this account's token, if the settings have one."""
        return Client(self.address, account, **{"token": self.token(account), **options})

    def set_book(
        self,
        symbol: str,
        bids: Quotes = (),
        asks: Quotes = (),
        account: str = "book",
    ) -> None:
        """Replace an account's orders in a symbol with these (price, quantity) pairs."""
        sides = ("buy", bids), ("sell", asks)
        orders = [(side, size, price) for side, quotes in sides for price, size in _pairs(quotes)]
        with self.client(account, missed_reports=False) as client:
            instrument = Directory(client.instruments.values()).find(symbol)
            for side, size, price in orders:  # so that a mistake leaves the old book as it was
                instrument.to_ticks(price)
                commands.new_order(instrument, side, size, price, {}, 0, 0)
            client.cancel_all(symbol)
            for order in orders:
                client.submit(symbol, *order)

    def reset(self) -> None:
        """Empty and open every book, end the switches below, and forget what has happened."""
        if error := self._ask_bridges("DELETE", "/v1/state", "was not reset"):
            raise VenueUnavailable(f"the venue at {self.address} was not reset: {error['message']}")

    def move_price(self, symbol: str, price: Price, *, gap: bool = False) -> None:
        """Walk the market to a price with real trades, or with `gap` jump there."""
        with self._director() as client:
            client.move_price(symbol, price, gap=gap)

    def advance(self, seconds: Duration) -> None:
        """Move the venue's clock on, through all that is due on the way."""
        with self._director() as client:
            client.advance(seconds)

    def add_latency(self, account: str, seconds: float, jitter: float = 0.0) -> None:
        """Hold all that an account sends for `seconds`, plus up to `jitter`. Zero ends it."""
        delays = _microseconds(seconds, "latency"), _microseconds(jitter, "jitter")
        self._switch(Action.ADD_LATENCY, account, *delays)

    def refuse_next(self, account: str, count: int = 1) -> None:
        """Refuse the account's next new orders, with `Reason.INJECTED`."""
        self._switch(Action.REFUSE_NEXT, account, _count(count))

    def skip_next(self, account: str, count: int = 1) -> None:
        """Number and keep the next messages of each of its FIX sessions, but do not send them."""
        self._switch_in_bridges("PUT", "/v1/switches", account, skip=_count(count))

    def garble_next(self, account: str, count: int = 1) -> None:
        """Send the next messages of each of its FIX sessions with a wrong CheckSum."""
        self._switch_in_bridges("PUT", "/v1/switches", account, garble=_count(count))

    def disconnect(self, account: str) -> None:
        """Drop the account's connections, with no warning."""
        self._switch_in_bridges("POST", "/v1/disconnect", account)

    def close(self) -> None:
        if self._admin:
            self._admin.close()
        self._process.terminate()
        try:
            self._process.wait(STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(BrokenPipeError):
                pipe.close()
        self._last_log = self.log
        self._folder.cleanup()

    def _await_start(self) -> dict[str, Any]:
        assert self._process.stdin
        assert self._process.stdout
        with contextlib.suppress(BrokenPipeError):
            unsent = memoryview(msgspec.json.encode(self._settings) + b"\n")
            while unsent:
                unsent = unsent[self._process.stdin.write(unsent) :]
        poller = select.poll()
        poller.register(self._process.stdout, select.POLLIN)
        meter = Meter()
        while poller.poll(START_S * 1000) and (line := self._process.stdout.readline()):
            if line.isspace():
                return self.ready
            meter(*map(int, line.split()))
        cause = self.log.strip().rpartition("\n")[2].removeprefix("exchange: ")
        raise VenueUnavailable(f"the venue did not start: {cause or 'it gave no reason'}")

    def token(self, account: str) -> str | None:
        """The account's, if the settings have one."""
        return next((each.token for each in self._settings.accounts if each.name == account), None)

    def _admin_name(self) -> str:
        admins = [each.name for each in self._settings.accounts if each.admin]
        if self._settings.needs_tokens and not admins:
            raise ExchangeError("that needs an account with `admin = true` in the settings")
        return [*admins, "admin"][0]

    def _switch_in_bridges(self, method: str, path: str, account: str, **counts: int) -> None:
        check_account_name(account)
        body = msgspec.json.encode({"account": account, **counts})
        if error := self._ask_bridges(method, path, "took no switch", body):
            if error["code"]:
                raise Rejected(Reason(error["code"]), error["message"])
            raise VenueUnavailable(error["message"])

    def _ask_bridges(self, method: str, path: str, failure: str, body: bytes | None = None) -> Any:
        """As an admin. Returns the error that they answer with, if any."""
        admin = self._admin_name()
        headers = {"X-Account": admin.encode(), "Content-Type": b"application/json"}
        if token := self.token(admin):
            headers["Authorization"] = f"Bearer {token}".encode()
        connection = http.client.HTTPConnection(self.http_address, timeout=RESET_S)
        try:
            with contextlib.closing(connection):
                connection.request(method, path, body, headers)
                refusal = connection.getresponse().read()
        except (OSError, http.client.HTTPException) as error:
            raise VenueUnavailable(f"the venue at {self.address} {failure}: {error}") from None
        return refusal and msgspec.json.decode(refusal)["error"]

    def _director(self) -> Client:
        return self.client(self._admin_name(), missed_reports=False, timeout=LONGEST_DELAY_S)

    def _switch(self, action: Action, account: str, value: int = 0, jitter_us: int = 0) -> None:
        check_account_name(account)
        with self._admin_lock:
            if self._admin is None:
                name = self._admin_name()
                session = TradingSession(name, self.token(name), missed_reports=False)
                self._admin = TradingConnection(session, self.address)
        self._admin.call(self._admin.session.control, action, int, account, value, jitter_us)
