"""Which connections have lanes in the compiled loop."""

from collections.abc import Callable

from gateway.express import FIRST_LANE, MOST_LANES, Lanes
from gateway.ingress import Connection


class LaneKeeper:
    """`lend` takes a connection's input from the selector, or gives it back."""

    def __init__(self, table: Lanes, lend: Callable[[Connection, bool], None]) -> None:
        self.table = table
        self.peers: list[Connection] = []  # in the order of their entries
        self._lend = lend

    def offer(self, peer: Connection) -> None:
        if len(self.peers) < MOST_LANES and not peer.is_lent:
            self._lend(peer, True)
            self.peers.append(peer)
            self._describe(len(self.peers) - 1)

    def release(self, peer: Connection) -> None:
        if not peer.is_lent:
            return
        index, last = self.peers.index(peer), self.peers.pop()
        self.table.sole_lanes[peer.account] = 0
        self._lend(peer, False)
        if last is not peer:
            self.peers[index] = last
            self._describe(index)

    def release_the_idle(self) -> None:
        """If their lanes may be wanted."""
        reads = self.table.lanes["reads"][FIRST_LANE:]
        if len(self.peers) == MOST_LANES:
            for peer in [each for each, count in zip(self.peers, reads, strict=True) if not count]:
                self.release(peer)
        reads[:] = 0

    def note_company(self, peer: Connection, is_alone: bool) -> None:
        """Compiled code sends an account's reports only if it has no other connection."""
        peer.is_alone = is_alone
        if peer.is_lent:
            self._describe(self.peers.index(peer))

    def _describe(self, index: int) -> None:
        peer, entry, table = self.peers[index], FIRST_LANE + index, self.table
        table.entries["descriptor"][entry] = peer.socket.fileno()
        table.lanes[entry] = peer.account, peer.number, peer.version, peer.is_passing, 1
        table.sole_lanes[peer.account] = entry if peer.is_alone else 0
