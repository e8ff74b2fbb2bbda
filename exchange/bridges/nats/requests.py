"""Requests in JSON, for those who have only a NATS client, and the reports of their accounts."""

import asyncio
import contextlib
import functools
import hashlib
import hmac
from typing import Any

from nats.aio.msg import Msg

from exchange.bridges.context import Context
from exchange.bridges.nats import actions
from exchange.bridges.nats.account import PAGE, AccountClient, Recorder
from exchange.bridges.nats.state import StateFile
from exchange.client.asynchronous import AsyncClient
from exchange.client.nats.bus import FAILURES, Bus
from exchange.client.nats.subjects import subject
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import from_json, to_json
from exchange.client.tasks import stop
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, ExchangeError, OutcomeUnknown, Rejected

MOST_ACCOUNTS = 256
MOST_BYTES = 4096
LEAST_ORDER_BYTES = 200  # as JSON


def _error(code: str, message: object) -> dict[str, Any]:
    return {"error": code, "message": str(message)}


class Requests:
    """It stays connected to the gateway while NATS is away, and then catches up."""

    def __init__(self, context: Context, state: StateFile, public: AsyncClient) -> None:
        self.bus: Bus | None = None
        self._context = context
        self._state = state
        self._public = public
        # Each with its publisher, the longest unused first.
        self._clients: dict[str, tuple[AccountClient, asyncio.Task[None]]] = {}
        self._tokens: dict[str, bytes] = {}  # that the gateway has accepted
        self._opening = asyncio.Lock()
        self._was_reset = False

    async def reopen(self) -> None:
        tokens = {each.name: each.token for each in self._context.settings.accounts}
        for account in self._state.stored.accounts:
            with contextlib.suppress(ExchangeError):
                await self._client(account, tokens.get(account))

    def attach(self, bus: Bus | None) -> None:
        self.bus = bus
        for client, _ in self._clients.values():
            client.session.news.set()

    async def forget_the_past(self) -> None:
        async with self._opening:
            self._was_reset = True
            for client, _ in self._clients.values():
                await client.wait(client.session.sync())
                with contextlib.suppress(*FAILURES):
                    await self._publish_news(client)
                client.forget_the_past()

    async def close(self) -> None:
        for account in list(self._clients):
            await self._close_client(account)

    async def serve(self, bus: Bus, symbol: str, message: Msg) -> None:
        try:
            if len(message.data) > MOST_BYTES:
                raise BadInput(f"a request has at most {MOST_BYTES:,} bytes")
            answer = await self._act(bus, symbol, from_json(message.data, actions.ANY_REQUEST))
        except (UnicodeError, BadInput) as error:
            answer = _error("bad_request", error)
        except Rejected as error:
            answer = _error(error.reason.name.lower(), error)
        except OutcomeUnknown as error:
            answer = _error("outcome_unknown", error)
        except ExchangeError as error:
            answer = _error(Reason.VENUE_DOWN.name.lower(), error)
        if len(data := to_json(answer)) > bus.client.max_payload:
            data = to_json(_error("too_large", "the answer is above the server's max_payload"))
        if message.reply:
            await bus.client.publish(message.reply, data)

    async def _act(self, bus: Bus, symbol: str, request: actions.Request) -> dict[str, Any]:
        if isinstance(request, actions.Depth):
            return {"depth": await self._public.depth(symbol, request.levels)}
        client = await self._client(request.account, request.token)
        session = client.session
        if isinstance(request, actions.Command):
            digest = hashlib.sha256(f"{symbol} {request.id}".encode()).digest()
            tag = int.from_bytes(digest[:8]) | 2**63  # above any tag of a native client
            encode = functools.partial(actions.encode, request, client, symbol, tag)
            reports = await client.apply(tag, request.age, encode)
            if reports and reports[0].type == "rejected" and reports[0].reason:
                raise Rejected(reports[0].reason)
            return {"reports": reports[:PAGE], "more": len(reports) > PAGE}
        if isinstance(request, actions.Orders):
            most = request.limit or bus.client.max_payload // LEAST_ORDER_BYTES  # more cannot fit
            orders = await client.wait(session.order_page(symbol, request.offset, most))
            counts = await client.wait(session.order_counts(symbol))
            total = counts.get(session.tracker.directory.find(symbol).number, 0)
            return {"orders": orders, "total": total}
        if isinstance(request, actions.FindOrder):
            return {"order": await client.wait(session.find_order(request.client_order_id, symbol))}
        if isinstance(request, actions.HistoryRequest):
            return await actions.list_history(request, client, symbol)
        if isinstance(request, actions.Balance):
            return {"balance": await client.wait(session.balance())}
        if isinstance(request, actions.Position):
            return {"position": (await client.wait(session.positions()))[symbol]}
        assert isinstance(request, actions.Reports)
        await client.wait(session.sync())
        return self._page(client, request.first or session.next_report)

    def _page(self, client: AccountClient, first: int) -> dict[str, Any]:
        return {"venue": self._state.stored.venue, **client.page(first)}

    async def _client(self, account: str, token: str | None) -> AccountClient:
        async with self._opening:
            given, known = (token or "").encode(), self._tokens.get(account)
            if known is None or not hmac.compare_digest(known, given):
                async with RelayClient(self._context.venue, Relay(account, token)) as probe:
                    welcome = probe.session.welcome
                if account not in self._clients:
                    await self._open_client(account, token, welcome.epoch, welcome.next_report)
                self._tokens[account] = given
            self._clients[account] = self._clients.pop(account)
            return self._clients[account][0]

    async def _open_client(self, account: str, token: str | None, epoch: int, unsent: int) -> None:
        session = Recorder(account, token, epoch, self._context.settings.retention.reports)
        client = AccountClient(
            self._context.venue, session, unsent, self._state.stored.epoch_from_ns
        )
        client.was_reset = self._was_reset
        client.has_real_times = self._context.settings.keeps_real_time
        await client.connection.open()
        self._clients[account] = client, asyncio.create_task(self._publish(client))
        if len(self._clients) > MOST_ACCOUNTS:
            await self._close_client(next(iter(self._clients)))
        if account not in (stored := self._state.stored).accounts:
            stored.accounts = [*stored.accounts, account][-MOST_ACCOUNTS:]
            self._state.save()

    async def _close_client(self, account: str) -> None:
        client, publisher = self._clients.pop(account)
        self._tokens.pop(account, None)
        await stop(publisher)
        await client.connection.close()

    async def _publish(self, client: AccountClient) -> None:
        while True:
            client.session.news.clear()
            with contextlib.suppress(*FAILURES):
                await self._publish_news(client)
            await client.session.news.wait()

    async def _publish_news(self, client: AccountClient) -> None:
        name = subject("reports", client.session.account)
        async with client.publishing:
            while self.bus and client.published < client.session.next_report:
                page = self._page(client, client.published)
                await self.bus.client.publish(name, to_json(page))
                client.published = page["next"]
                await asyncio.sleep(0)
