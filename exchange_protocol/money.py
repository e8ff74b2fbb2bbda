"""One exact unit for buying power, in which the amounts of all instruments can be added.

It is the finest digit of any tick times its unit, over a million for fees and a hundred for margin.
"""

from decimal import Decimal
from typing import NamedTuple

from exchange_protocol.codes import MOST_POWER, PARTS
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import EXACT, Directory
from exchange_protocol.settings import GRANT, AccountTerms

NO_CASH = -1


class Capital(NamedTuple):
    cash: int  # in millionths, or NO_CASH
    margin: int  # in hundredths
    power: tuple[int, int]  # before any order


def to_words(number: int) -> tuple[int, int]:
    """128 bits as two signed words, the low one first."""
    return (number + 2**63) % 2**64 - 2**63, number >> 64


class Purse:
    """`scales` has, by symbol, what a tick for one unit is worth."""

    def __init__(self, directory: Directory) -> None:
        steps = [EXACT.multiply(each.tick, each.unit) for each in directory]
        digits = [-int(EXACT.normalize(step).as_tuple().exponent) for step in steps]
        self._factor: int = 10 ** max([0, *digits])
        self.scales = [min(int(EXACT.multiply(step, self._factor)), 2**62) for step in steps]
        self._has_room = max(self.scales, default=0) < 2**62

    def capital(self, terms: AccountTerms, is_granted: bool = False) -> Capital:
        cash = GRANT if terms.cash is None and is_granted else terms.cash
        margin = int(EXACT.multiply(terms.margin or 1, 100))
        if cash is None or cash == Decimal("inf"):
            return Capital(NO_CASH, margin, (0, 0))
        millionths = int(EXACT.multiply(cash, PARTS))
        power = millionths * margin * self._factor
        if power > MOST_POWER // 16 or not self._has_room:
            raise BadInput(
                f"a `cash` of {cash:f} cannot be counted exactly in steps of 1/{self._factor:,}: "
                "use less, or ticks and lots with fewer decimals"
            )
        return Capital(millionths, margin, to_words(power))
