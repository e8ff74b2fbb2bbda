"""The test switches that act inside the bridges, on what FIX sessions send."""

from collections import Counter
from typing import Literal, TypeAlias

Switch: TypeAlias = Literal["skip", "garble"]
SWITCHES: tuple[Switch, ...] = "skip", "garble"


class Switches:
    def __init__(self) -> None:
        # By account: how many messages each of its sessions is to lose, and how many each has.
        self._counts: dict[tuple[str, Switch], tuple[int, Counter[str]]] = {}

    def set(self, account: str, switch: Switch, count: int) -> None:
        self._counts[account, switch] = count, Counter()

    def clear(self) -> None:
        self._counts.clear()

    def take(self, account: str, session: str) -> Switch | None:
        """What is to become of a session's next message."""
        for switch in SWITCHES if self._counts else ():
            count, used = self._counts.get((account, switch), (0, Counter()))
            if used[session] < count:
                used[session] += 1
                return switch
        return None
