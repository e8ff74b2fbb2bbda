"""The built-in traders of one instrument, and their accounts."""

from decimal import Decimal

from msgspec.structs import replace

from exchange.sim import mover
from exchange.sim.maker import Maker
from exchange.sim.takers import Momentum, Noise, Opener
from exchange.sim.trader import Trader
from exchange_protocol.settings import (
    AccountSettings,
    AccountTerms,
    InstrumentSettings,
    SimulationSettings,
)

ACCOUNTS = (*(each.account for each in (Opener, Maker, Noise, Momentum)), mover.ACCOUNT)

_NO_LIMITS: dict[str, object] = {
    "max_order_quantity": Decimal(2**62),
    "max_order_value": Decimal("1e18"),
    "max_position": Decimal(2**62),
    "max_open_orders": 2**62,
    "max_message_rate": 10**9,
    "symbols": {},
}


def built_in_traders(
    settings: SimulationSettings, instrument: InstrumentSettings, calls_auction: bool
) -> list[Trader]:
    """In the order of their first turns."""
    maker = Maker(settings, instrument)
    opener = Opener(calls_auction and settings.scenario == "opening-auction")
    return [opener, maker, Noise(maker, settings.rate), Momentum(maker, settings.rate)]


def turns_per_second(settings: SimulationSettings) -> float:
    """Of one instrument's traders together."""
    return max(4.0, settings.rate / 2) + settings.rate + settings.rate / 8


def own_account(name: str, defaults: AccountTerms, token: str | None = None) -> AccountSettings:
    """Free of the default limits, which are meant for users and would drain the market."""
    lifted = {key: value for key, value in _NO_LIMITS.items() if getattr(defaults, key)}
    account = AccountSettings(name=name, token=token, admin=token is not None, short_selling=True)
    return replace(account, **lifted)
