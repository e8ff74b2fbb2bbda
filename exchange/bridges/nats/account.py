"""One account's connection to the gateway, on behalf of all who send it JSON requests.

A request's id becomes its command's tag, and the gateway keeps each account's recent reports with
their tags. So the record of what was applied is the venue's own, and outlives the bridge.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import numpy as np

from exchange.client.async_connection import AsyncConnection
from exchange.client.calls import BulkCommand, Call
from exchange.client.connector import Connector
from exchange.client.relay import Relay
from exchange.client.results import Report
from exchange.client.tracker import DONE, KIND, OWN, decode_report
from exchange_protocol.errors import OutcomeUnknown
from exchange_protocol.frames import Notice
from exchange_protocol.records import FRAME, REPORT, Records

Result = TypeVar("Result")

TIMEOUT_S = 10.0
PAGE = 1000  # reports in a message
TRANSIT_NS = 10**9  # allowed for a retry's own time on the way
SESSION_ID = 2


class Recorder(Relay):
    """Keeps as many of the account's reports as the gateway does."""

    def __init__(self, account: str, token: str | None, epoch: int, retention: int) -> None:
        super().__init__(account, token, session_id=SESSION_ID, resume=(epoch, 1))
        self.history = bytearray()
        self.news = asyncio.Event()
        self._most = retention * FRAME

    @property
    def oldest(self) -> int:
        return self.next_report - len(self.history) // FRAME

    @property
    def is_full(self) -> bool:
        return len(self.history) == self._most

    def read_welcome(self, welcome: Notice) -> None:
        if welcome.missed:
            self.history.clear()
        super().read_welcome(welcome)

    def read_reports(self, data: bytes) -> None:
        self.history += data
        del self.history[: -self._most]
        self.news.set()
        super().read_reports(data)


class AccountClient:
    def __init__(self, venue: str, session: Recorder, published: int, known_from_ns: int) -> None:
        self.session = session
        self.published = published  # the sequence of the next report for the account's subject
        self.connection = AsyncConnection(session, Connector(venue, for_feed=False), TIMEOUT_S)
        self.publishing = asyncio.Lock()
        self.was_reset = False
        self.has_real_times = True  # or else a report's time cannot be compared with a retry's age
        self._known_from_ns = known_from_ns
        self._turn = asyncio.Lock()  # keeps requests in order
        self._under_way: dict[int, asyncio.Event] = {}
        self._is_unsure = True  # whether a command without an outcome may yet be applied

    async def wait(self, call: Call[Result]) -> Result:
        self.connection.flush()
        try:
            await self.connection.until(lambda: not call.parts, TIMEOUT_S)
        except OSError:
            pass
        finally:
            if call.parts:
                self._is_unsure |= call.changes_state
                self.session.abandon(call, f"the venue did not answer within {TIMEOUT_S:g} s")
        return call.result()

    async def apply(
        self, tag: int, age_s: float, encode: Callable[[], Awaitable[bytes]]
    ) -> list[Report]:
        """The reports of the command with this tag, which is sent only if it never was."""
        began_ns = time.time_ns() - int(age_s * 1e9) - TRANSIT_NS
        async with self._turn:
            while tag in self._under_way:
                await self._under_way[tag].wait()
            if self._is_unsure:
                self._is_unsure = False
                try:
                    await self.wait(self.session.sync())
                except BaseException as error:
                    self._is_unsure = True
                    if isinstance(error, OSError):
                        raise OutcomeUnknown(f"{error}: send the same request again") from None
                    raise
            if (found := self._caused_by(tag)) is not None:
                return found
            if age_s and began_ns < self._remembered_from_ns():
                raise OutcomeUnknown("the venue no longer has the account's reports from that time")
            call = self.session.start(BulkCommand(tag, await encode()))
            done = self._under_way[tag] = asyncio.Event()
        try:
            await self.wait(call)
        except OutcomeUnknown:
            self._is_unsure = True
            raise
        finally:
            del self._under_way[tag]
            done.set()
        return self._caused_by(tag) or []

    def forget_the_past(self) -> None:
        self.session.history.clear()
        self.published, self.was_reset = self.session.next_report, True

    def page(self, start: int) -> dict[str, Any]:
        """Reports from a sequence number on. `first` is later if those before it are gone."""
        session = self.session
        first = min(max(start, session.oldest), session.next_report)
        end = min(first + PAGE, session.next_report)
        reports = self._decode(np.arange(first, end) - session.oldest)
        return {"epoch": session.welcome.epoch, "first": first, "next": end, "reports": reports}

    def _history(self) -> Records:
        return np.frombuffer(self.session.history, REPORT)

    def _remembered_from_ns(self) -> int:
        if self.session.oldest == 1 or (self.was_reset and not self.session.is_full):
            return self._known_from_ns
        is_known = self.session.history and self.has_real_times
        return int(self._history()["time_ns"][0]) if is_known else time.time_ns()

    def _caused_by(self, tag: int) -> list[Report] | None:
        rows = np.flatnonzero(self._history()["request"] == np.uint64(tag))
        rows = rows[self._history()["flags"][rows] & OWN != 0]
        return self._decode(rows) if len(rows) else None

    def _decode(self, rows: Records) -> list[Report]:
        session = self.session
        return [
            decode_report(raw, session.oldest + row, session.account, session.tracker.directory)
            for row, raw in zip(rows.tolist(), self._history().take(rows).tolist(), strict=True)
            if raw[KIND] != DONE
        ]
