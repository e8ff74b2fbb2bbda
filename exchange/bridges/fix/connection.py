"""A logged-on connection. It works in short turns, so that a busy one starves no other.

Each turn is one transaction: its messages and its commands leave only once it has been committed.
"""

import asyncio
import functools
import time

from exchange.bridges.context import Context
from exchange.bridges.fix.feeds import Feeds
from exchange.bridges.fix.framer import TooLarge
from exchange.bridges.fix.logon import Logon
from exchange.bridges.fix.market_data import MarketDataHandler
from exchange.bridges.fix.messages import Message, with_wrong_checksum
from exchange.bridges.fix.order_manager import OrderManager
from exchange.bridges.fix.queries import Queries
from exchange.bridges.fix.session import Clock, Session
from exchange.bridges.fix.store import SessionStore
from exchange.bridges.fix.tags import MsgType
from exchange.bridges.fix.trading_status import TradingStatus
from exchange.bridges.fix.transport import Transport
from exchange.bridges.fix.venue_client import MAX_IN_FLIGHT, VenueClient
from exchange.client.asynchronous import AsyncClient
from exchange.client.tasks import race
from exchange_protocol.settings import MEGABYTE

TURN_S = 0.003
TICK_S = 0.2
DRAIN_S = 2.0

# These are answered after all that came before them.
_IN_ORDER = {
    MsgType.OrderStatusRequest,
    MsgType.OrderMassStatusRequest,
    MsgType.RequestForPositions,
    MsgType.Logout,
    MsgType.Logon,
}


class Connection:
    def __init__(
        self,
        transport: Transport,
        logon: Logon,
        store: SessionStore,
        feeds: Feeds,
        context: Context,
    ) -> None:
        settings = context.settings
        self.venue_client = VenueClient(store, transport.wake)
        self.ended = asyncio.Event()
        self.store = store
        self._transport = transport
        self._switch = functools.partial(context.switches.take, store.account, logon.session)
        self._most_unsent = settings.limits.client_buffer_mb * MEGABYTE
        clock = Clock(market_ns=context.now_ns)
        self._session = Session(store, clock, logon, settings.fix, self._tamper)
        self._orders = OrderManager(self._session, store, self.venue_client)
        self._queries = Queries(self._session, self.venue_client, logon.address.client)
        self._status = TradingStatus(self._session, self.venue_client, feeds.phases)
        self._market_data = MarketDataHandler(
            self._session, self.venue_client, feeds, settings, transport.wake
        )
        self._stop_by: float | None = None

    @property
    def is_ending(self) -> bool:
        return self._transport.has_finished or self._session.has_ended

    @property
    def _unsent(self) -> int:
        return self._transport.socket.get_write_buffer_size() + len(self._session.held)

    def stop(self) -> None:
        self._stop_by = time.monotonic() + DRAIN_S
        self._transport.wake()

    def abort(self) -> None:
        self._session.has_ended = True
        self._transport.socket.abort()

    async def catch_up(self) -> None:
        """Returns once the session has had every report so far, or has ended."""
        caught_up = asyncio.Event()
        if not self.is_ending:
            self.venue_client.call(AsyncClient.sync, lambda _: caught_up.set())
            self._transport.wake()
        await race(caught_up.wait(), self.ended.wait())

    async def run(self) -> str | None:
        """Returns why the session was ended with no Logout, if it was."""
        session, transport = self._session, self._transport
        await self._status.start()
        with self.store.transaction():
            session.log_on(
                {
                    **self._orders.handlers,
                    **self._queries.handlers,
                    **self._status.handlers,
                    MsgType.MarketDataRequest: self._request_market_data,
                }
            )
            self._orders.recover()
        self._flush()
        while not (session.has_ended or transport.is_lost):
            with self.store.transaction():
                has_more = self._take_turn()
            self._flush()
            if has_more or session.has_ended:
                await asyncio.sleep(0)
            elif self._has_left():
                transport.give_up_on_the_rest()
                break
            else:
                await transport.wait(TICK_S)
        return session.dropped_for

    async def close(self) -> None:
        self._session.has_ended = True
        self._market_data.close()
        self._status.close()
        await self.venue_client.close(DRAIN_S)

    def _request_market_data(self, message: Message) -> None:
        self.store.state.is_drop_copy = False
        self._market_data.request(message)

    def _tamper(self, frame: bytes) -> bytes:
        if not (switch := self._switch()):
            return frame
        return b"" if switch == "skip" else with_wrong_checksum(frame)

    def _flush(self) -> None:
        self._transport.write(bytes(self._session.outgoing))
        self._session.outgoing.clear()
        self.venue_client.flush()

    def _has_left(self) -> bool:
        return self._transport.has_finished and not self.venue_client.in_flight

    def _take_turn(self) -> bool:
        """True if there may be more to do at once."""
        session, deadline = self._session, time.monotonic() + TURN_S
        if why := self._reason_to_end():
            session.log_out(why)
        session.tick()
        while not session.has_ended:
            if not self._step():
                return False
            if time.monotonic() > deadline:
                break
        return True

    def _reason_to_end(self) -> str | None:
        if self._stop_by and (self.venue_client.is_idle or time.monotonic() > self._stop_by):
            return "the venue is stopping"
        if self._unsent > self._most_unsent:
            return "the client is not reading: see `limits.client_buffer_mb`"
        return self.venue_client.failure

    def _step(self) -> bool:
        reported = self.venue_client.step()
        if self._transport.is_behind:  # a resend can wait, and depth is conflated meanwhile
            return self._read() | reported
        if self._session.is_resending:
            self._session.resend_some()
            return True
        return self._market_data.step() | self._read() | reported

    def _read(self) -> bool:
        """As at the gateway, a client that does not read its reports is not read from either."""
        if self._session.is_resending or self._unsent > self._most_unsent / 16:
            return False
        try:
            message = (due := self._session.due) or self._transport.peek()
        except TooLarge as error:
            self._session.log_out(str(error))
            return False
        if message is None or self._stop_by:
            return False
        most = 1 if message.type in _IN_ORDER else MAX_IN_FLIGHT
        if self._orders.is_busy or self.venue_client.in_flight >= most:
            self._session.excuse_silence()
            return False
        if not due:
            self._transport.take()
        self._session.receive(message)
        return True
