"""From a new connection's first two frames to its welcome, and the reports that it missed."""

from typing import TYPE_CHECKING

from exchange_protocol.codes import LoginFlag, Reason, ReportKind
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Lineage, Login, Notice, read_login
from exchange_protocol.prices import Directory
from exchange_protocol.records import FRAME
from gateway.ingress import Connection
from ringbuf.limits import explain

if TYPE_CHECKING:
    from gateway.server import Gateway

LOGIN_BYTES = 2 * FRAME
UNKNOWN_COUNT = -1
MOST_READ = 4096  # reports, to see whether an account has had an order


class Logins:
    def __init__(
        self, gateway: "Gateway", welcome: Notice, lineage: Lineage, directory: Directory
    ) -> None:
        self._gateway, self._welcome = gateway, welcome
        self._lineage, self._directory = lineage, directory

    def read(self, peer: Connection) -> None:
        data = self._gateway.receive(peer, LOGIN_BYTES - len(peer.partial))
        peer.partial += data
        try:
            login = read_login(peer.partial)
            if login and len(peer.partial) == LOGIN_BYTES:
                token, peer.partial = peer.partial[FRAME:].rstrip(b"\0"), b""
                self._log_in(peer, login, token)
        except Rejected as error:
            self._gateway.refuse(peer, error)

    def _log_in(self, peer: Connection, login: Login, token: bytes) -> None:
        if login.flags & ~sum(LoginFlag) or login.next_report < 0:
            raise Rejected(Reason.BAD_LOGIN, "the login's flags or next_report have no meaning")
        welcome = self._lineage.greet(self._welcome, login, self._directory)
        peer.version = login.version
        account = self._open_account(peer, login, token) if login.account else None
        del self._gateway.deadlines[peer]
        if account is None:
            self._gateway.send(peer, welcome.encode())
        else:
            self._gateway.join(peer, account)
            self._resume(peer, account, login, welcome)

    def _open_account(self, peer: Connection, login: Login, token: bytes) -> int:
        gateway = self._gateway
        account = gateway.accounts.authenticate(login.account, token)
        if login.flags & LoginFlag.FUND and self._is_unused(account):
            gateway.accounts.grant(login.account)
        for other in list(gateway.by_account.get(account, ())):
            if login.session and other.session == login.session:
                gateway.drop(other)  # so that none of its commands can follow the new one's SYNC
        if login.flags & LoginFlag.CANCEL_ON_DISCONNECT:
            try:
                gateway.disconnects.watch(account)
            except OSError as error:
                message = f"the venue cannot note cancel on disconnect ({explain(error)})"
                raise Rejected(Reason.TOO_MANY_CONNECTIONS, message) from None
            peer.cancels_on_disconnect = True
        peer.session = login.session
        return account

    def _is_unused(self, account: int) -> bool:
        """Since the last reset. Cash cannot cover an order that came before it."""
        gateway, log = self._gateway, self._gateway.reports.archive.logs[account]
        has_orders = gateway.wiring.open_orders[:, account].any()
        has_sent = gateway.accounts.permits["has_sent"][account]
        if has_sent or has_orders or log["head"] - log["oldest"] >= min(log["most"], MOST_READ):
            return False
        kinds = bytes(gateway.reports.since(account, int(log["oldest"])))[::FRAME]
        return set(kinds) <= {ReportKind.DONE, ReportKind.REJECTED}  # as of `cancel_all()`

    def _resume(self, peer: Connection, account: int, login: Login, welcome: Notice) -> None:
        reports = self._gateway.reports
        peer.is_passing = bool(login.flags & LoginFlag.NEW_REPORTS_ONLY)
        head = reports.head(account)
        if login.next_report and login.epoch and not welcome.replaces(login.epoch):
            wanted = login.next_report - 1
        else:
            wanted = head if peer.is_passing else reports.sent(account)
        start = min(head, max(wanted, int(reports.archive.logs["oldest"][account])))
        missed = start - wanted if wanted <= head else UNKNOWN_COUNT
        self._gateway.send(peer, welcome._replace(next_report=start + 1, missed=missed).encode())
        self._gateway.deliver(account, start, [peer])
