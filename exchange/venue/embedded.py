"""A real venue in child processes, for programs and tests."""

import contextlib
import numbers
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import msgspec

from exchange.client import commands
from exchange.client.blocking import Client
from exchange.client.calls import Call
from exchange.client.closing import Closing
from exchange.client.connection import TradingConnection
from exchange.client.results import Level
from exchange.client.trading import TradingSession
from exchange.files.config import load_settings
from exchange_protocol.codes import Action, Kind
from exchange_protocol.errors import BadInput, ExchangeError, VenueUnavailable
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Directory, Price
from ringbuf.progress import Meter

Result = TypeVar("Result")
Quotes: TypeAlias = Iterable[tuple[Price, int] | Level] | Mapping[Any, int]

START_S = 300  # with no word from the supervisor, which may be replaying a long journal
STOP_S = 30
LONGEST_DELAY_S = 3600


def _pairs(quotes: Quotes) -> Iterable[tuple[Price, int]]:
    for quote in quotes.items() if isinstance(quotes, Mapping) else quotes:
        pair: Sequence[Any] = quote[:2] if isinstance(quote, Level) else quote
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise BadInput(f'give (price, quantity) pairs, as in [("99.98", 100)], not {quote!r}')
        yield pair[0], pair[1]


def _microseconds(seconds: float, what: str) -> int:
    if not (isinstance(seconds, numbers.Real) and 0 <= seconds <= LONGEST_DELAY_S):
        raise BadInput(f"{what} must be from 0 to {LONGEST_DELAY_S:,} seconds, not {seconds!r}")
    return round(seconds * 1e6)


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
        self._folder = tempfile.TemporaryDirectory(prefix="exchange-venue-")
        self._log = Path(self._folder.name, "log")
        self._last_log = ""
        self._ready_file = Path(self._folder.name, "ready.json")
        # -P and our own root first: a user's gateway.py or marketdata.py must not be imported.
        root = str(Path(__file__).resolve().parents[2])
        path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "exchange.venue", self._ready_file],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={**os.environ, "PYTHONPATH": path},
                process_group=0,  # Ctrl-C is for the caller to handle
            )
        try:
            ready = self._await_start()
        except BaseException:
            self.close()
            raise
        self.address: str = ready["venue"]
        self.feed_address: str = ready["feed"]
        self.http_address: str = ready["http"]
        self.fix_address: str = ready["fix"]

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
        return Client(self.address, account, **{"token": self._token(account), **options})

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
        """Empty and open every book, and clear positions, unread reports and the switches below."""
        self._control(Action.CLEAR)
        self._as_admin(lambda session: session.bulk(Kind.RESET, None))
        self._control(Action.CLEAR)

    def add_latency(self, account: str, seconds: float, jitter: float = 0.0) -> None:
        """Hold all that an account sends for `seconds`, plus up to `jitter`. Zero ends it."""
        delays = _microseconds(seconds, "latency"), _microseconds(jitter, "jitter")
        self._switch(Action.ADD_LATENCY, account, *delays)

    def refuse_next(self, account: str, count: int = 1) -> None:
        """Refuse the account's next new orders, with `Reason.INJECTED`."""
        if not (isinstance(count, numbers.Integral) and 0 <= count < 2**32):
            raise BadInput(f"count must be a whole number from 0 to 2^32-1, not {count!r}")
        self._switch(Action.REFUSE_NEXT, account, count)

    def disconnect(self, account: str) -> None:
        """Drop the account's connections, with no warning."""
        self._switch(Action.DISCONNECT, account)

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

    def _token(self, account: str) -> str | None:
        return next((each.token for each in self._settings.accounts if each.name == account), None)

    def _switch(self, action: Action, account: str, *values: int) -> None:
        check_account_name(account)
        self._control(action, account, *values)

    def _control(self, action: Action, account: str | None = None, *values: int) -> None:
        self._as_admin(lambda session: session.control(action, int, account, *values))

    def _as_admin(self, start: Callable[[TradingSession], Call[Result]]) -> Result:
        if self._admin is None:
            admins = [each.name for each in self._settings.accounts if each.admin]
            if self._settings.needs_tokens and not admins:
                raise ExchangeError("that needs an account with `admin = true` in the settings")
            name = [*admins, "admin"][0]
            session = TradingSession(name, self._token(name), missed_reports=False)
            self._admin = TradingConnection(session, self.address)
        return self._admin.call(start, self._admin.session)
