"""Cancel on disconnect: which accounts have asked for it, in a file that outlives the machine."""

import contextlib
import select
from pathlib import Path

import msgspec

from exchange_protocol.codes import NoticeKind
from exchange_protocol.frames import Notice
from gateway.ingress import Connection, Ingress
from ringbuf.files import make_folder, replace_file
from ringbuf.jit import Array

FILE = "cancel_on_disconnect.json"
# A close can wait unseen behind input that is not being read. Anything sent then draws a reset.
PROBE = Notice(NoticeKind.ANSWER, request=2**64 - 1).encode()
_CLOSED = select.POLLHUP | select.POLLERR | getattr(select, "POLLRDHUP", 0)


def write_accounts(folder: Path, accounts: set[int], sync: bool) -> None:
    make_folder(folder)
    replace_file(folder / FILE, [msgspec.json.encode(sorted(accounts)), b"\n"], sync)


def has_closed(peer: Connection) -> bool:
    poller = select.poll()
    poller.register(peer.socket, _CLOSED)
    return bool(poller.poll(0))


class Disconnects:
    """An account stays in the file until every matcher has journaled its cancel."""

    def __init__(
        self, folder: Path, sync: bool, ingress: Ingress, controls: Array, accounts: int
    ) -> None:
        self.settling: dict[int, Array | None] = {}  # the rings' heads, once they have its cancel
        self._folder, self._sync = folder, sync
        self._ingress = ingress
        self._controls = controls
        self._accounts: set[int] = set()
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            stored = msgspec.json.decode((folder / FILE).read_bytes(), type=set[int])
            self._accounts = stored & set(range(accounts))
        for account in self._accounts:
            self.cancel(account)

    def watch(self, account: int) -> None:
        """Raises OSError if that cannot be promised."""
        if account not in self._accounts:
            write_accounts(self._folder, self._accounts | {account}, self._sync)
            self._accounts.add(account)
        self.settling.pop(account, None)

    def cancel(self, account: int) -> None:
        self._ingress.cancel_all(account)
        self.settling[account] = None

    def settle(self) -> None:
        for account, heads in list(self.settling.items()):
            if heads is None and account not in self._ingress.to_cancel:
                self.settling[account] = self._controls["head"].copy()
            elif heads is not None and (self._controls["tail"] >= heads).all():
                del self.settling[account]
                self._accounts.remove(account)
                self._save()

    def mend(self) -> None:
        if self._accounts and not (self._folder / FILE).exists():
            self._save()

    def _save(self) -> None:
        with contextlib.suppress(OSError):  # then the next start cancels once more
            write_accounts(self._folder, self._accounts, self._sync)
