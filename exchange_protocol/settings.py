"""Every setting of a venue, with its default and its range. docs/settings.md explains them."""

import datetime
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta, field

from exchange_protocol.codes import MAX_SHARDS
from exchange_protocol.errors import BadInput, Rejected
from exchange_protocol.prices import Directory, Instrument

Port: TypeAlias = Annotated[int, Meta(ge=0, le=65535)]
Count: TypeAlias = Annotated[int, Meta(ge=1, le=2**62)]
Slots: TypeAlias = Annotated[int, Meta(ge=64, le=2**26)]
Megabytes: TypeAlias = Annotated[float, Meta(gt=0, le=2**30)]
Idle: TypeAlias = Literal["poll", "sleep", "spin"]
Scenario: TypeAlias = Literal["calm", "volatile", "flash-crash", "opening-auction"]
Stp: TypeAlias = Literal["none", "cancel_incoming", "cancel_resting", "cancel_both"]

MEGABYTE = 2**20
GRANT = Decimal(100_000)  # for an account that a login asks to have funded
UNFUNDED = "sim-", "load-"  # the starts of names to which the default `cash` does not apply
DEFAULT_COMP_ID = "EXCHANGE"

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


class Section(msgspec.Struct, forbid_unknown_fields=True, kw_only=True, frozen=True):
    """A table of the settings file."""


class InstrumentSettings(Section, kw_only=True, frozen=True):
    symbol: str
    tick: Decimal = Decimal("0.01")
    lot: Decimal = Decimal(1)
    reference_price: Decimal | None = None
    band_percent: Decimal | None = None
    shard: Annotated[int, Meta(ge=0, lt=MAX_SHARDS)] | None = None


class OrderLimits(Section, kw_only=True, frozen=True):
    max_order_quantity: Decimal | None = None
    max_order_value: Decimal | None = None
    max_position: Decimal | None = None


class AccountTerms(OrderLimits, kw_only=True, frozen=True):
    """What an account leaves as None comes from `account_defaults`."""

    stp: Stp | None = None
    maker_fee_bps: Decimal | None = None
    taker_fee_bps: Decimal | None = None
    max_open_orders: Count | None = None
    max_message_rate: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    cash: Decimal | None = None  # infinite for none, whatever the default is
    margin: Decimal | None = None
    short_selling: bool | None = None
    symbols: dict[str, OrderLimits] | None = None


class AccountSettings(AccountTerms, kw_only=True, frozen=True):
    name: str
    token: str | None = None
    admin: bool = False


class RingSettings(Section, kw_only=True, frozen=True):
    """Records in each shard's rings. None is as many as keep the venue small."""

    commands: Slots | None = None
    reports: Slots | None = None
    events: Slots | None = None


class LimitSettings(Section, kw_only=True, frozen=True):
    connections: Annotated[int, Meta(ge=1, le=100_000)] = 1024
    accounts: Annotated[int, Meta(ge=1, le=60_000)] = 4096
    trailing_stops: Annotated[int, Meta(ge=1, le=2**20)] = 1024  # of each symbol
    login_seconds: Annotated[float, Meta(gt=0, le=3600)] = 5.0
    client_buffer_mb: Megabytes = 256.0
    subscriber_buffer_mb: Megabytes = 32.0


class RetentionSettings(Section, kw_only=True, frozen=True):
    bars: Slots = 2_097_152  # of each length, over all symbols
    reports: Slots = 65_536  # of each account
    trades: Slots = 262_144  # of the venue
    orders: Annotated[int, Meta(ge=64, le=2**40)] = 1_000_000  # and as many fills, of each account


class JournalSettings(Section, kw_only=True, frozen=True):
    segment_mb: Megabytes = 64.0
    history_mb: Annotated[float, Meta(ge=0, le=2**30)] = 64.0


class SimulationSettings(Section, kw_only=True, frozen=True):
    scenario: Scenario = "calm"
    price: Decimal = Decimal(100)
    volatility_bps: Annotated[float, Meta(ge=0, le=1000)] | None = None
    spread_ticks: Annotated[int, Meta(ge=1, le=10_000)] = 2
    rate: Annotated[float, Meta(ge=0.001, le=250)] = 4.0


class ScheduleSettings(Section, kw_only=True, frozen=True):
    zone: str = "America/New_York"
    open: str = "09:30"
    close: str = "16:00"
    weekdays: list[str] = field(default_factory=lambda: list(WEEKDAYS[:5]))
    holidays: list[datetime.date] = []
    opening_auction_minutes: Annotated[int, Meta(ge=0, le=1440)] = 0  # before the open
    closing_auction_minutes: Annotated[int, Meta(ge=0, le=1440)] = 0  # before the close


class ItchSettings(Section, kw_only=True, frozen=True):
    destination: str | None = None
    rerequest_port: Port | None = None
    file: str | None = None


class FixSettings(Section, kw_only=True, frozen=True):
    comp_id: str | Annotated[list[str], Meta(min_length=1)] = DEFAULT_COMP_ID
    strict: bool = False
    log: bool | str = False  # a file, or true for standard error

    @property
    def comp_ids(self) -> list[str]:
        """Empty if the venue answers to any."""
        names = [self.comp_id] if isinstance(self.comp_id, str) else self.comp_id
        return [] if {"*", "any"} & set(names) else names


class Settings(Section, kw_only=True, frozen=True):
    symbols: list[str] = []
    instruments: list[InstrumentSettings] = []
    host: str = "127.0.0.1"
    port: Port = 9000
    feed_port: Port | None = None
    http_port: Port | None = None
    fix_port: Port | None = None
    http_hosts: list[str] = []
    shards: Annotated[int, Meta(ge=1, le=MAX_SHARDS)] | None = None
    cores: list[Annotated[int, Meta(ge=0)]] = []
    idle: Idle = "poll"
    capacity: Annotated[int, Meta(ge=1, le=2**26)] = 2_000_000
    depth_levels: Annotated[int, Meta(ge=1, le=100)] = 10
    data_dir: str | None = None
    fsync: bool = False
    watchdog_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 10.0
    simulate: bool = False
    seed: Annotated[int, Meta(ge=0)] = 0
    start: str | None = None
    speed: Annotated[float, Meta(ge=0, le=1e9)] = 1.0
    schedule: ScheduleSettings | None = None
    follow: dict[str, str] = {}
    nats: str | None = None
    accounts: list[AccountSettings] = []
    account_defaults: AccountTerms = field(default_factory=AccountTerms)
    rings: RingSettings = field(default_factory=RingSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    retention: RetentionSettings = field(default_factory=RetentionSettings)
    journal: JournalSettings = field(default_factory=JournalSettings)
    simulation: SimulationSettings = field(default_factory=SimulationSettings)
    itch: ItchSettings = field(default_factory=ItchSettings)
    fix: FixSettings = field(default_factory=FixSettings)

    @property
    def needs_tokens(self) -> bool:
        return any(account.token for account in self.accounts)

    @property
    def keeps_real_time(self) -> bool:
        """Until it is advanced."""
        return self.start is None and self.speed == 1 and not self.follow

    @property
    def spin_ns(self) -> int:
        """How long a process polls after its last message before it sleeps."""
        return {"sleep": 0, "poll": 200_000, "spin": 200_000_000}[self.idle]

    def terms(self, name: str | None) -> AccountTerms:
        """What applies to an account: its own settings, over the defaults."""
        own = next((account for account in self.accounts if account.name == name), None)
        given = {key: getattr(own, key, None) for key in AccountTerms.__struct_fields__}
        given = {key: value for key, value in given.items() if value is not None}
        if name and (name.startswith(UNFUNDED) or name in ("replay", "book")):
            given.setdefault("cash", None)
        return msgspec.structs.replace(self.account_defaults, **given)


def build_directory(settings: Settings) -> Directory:
    listed = []
    for number, each in enumerate(settings.instruments):
        terms = each.symbol, number, Decimal(f"{each.tick:f}"), each.lot, each.shard or 0
        try:
            reference = each.reference_price
            ticks = 0 if reference is None else Instrument(*terms, 0).to_ticks(reference)
        except Rejected as error:
            raise BadInput(f"`reference_price` of {each.symbol}: {error}") from None
        listed.append(Instrument(*terms, ticks))
    return Directory(listed)
