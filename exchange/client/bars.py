"""Bars as a client has them."""

from decimal import Decimal
from typing import Any

from exchange.client.events import Bar
from exchange_protocol.codes import PARTS
from exchange_protocol.prices import Instrument
from exchange_protocol.records import BAR, codec

_unpack_bars = codec(BAR).iter_unpack


class Bars(list[Bar]):
    """Oldest first."""

    def to_pandas(self) -> Any:
        """A DataFrame of floats and counts, indexed by time in UTC. It needs pandas."""
        import pandas

        def column(name: str) -> list[Any]:
            values = (getattr(bar, name) for bar in self)
            return [float(each) if isinstance(each, Decimal) else each for each in values]

        times = pandas.to_datetime(column("time_ns"), unit="ns", utc=True).rename("time")
        return pandas.DataFrame({name: column(name) for name in Bar.__struct_fields__[2:]}, times)


def decode_bars(rows: bytes, instrument: Instrument) -> Bars:
    bars, price = Bars(), instrument.to_price
    for _, _, _, trades, volume, time_ns, first, high, low, last, value in _unpack_bars(rows):
        vwap = instrument.to_average(round(value / volume * PARTS) if volume else last * PARTS)
        prices = price(first), price(high), price(low), price(last)
        bars.append(
            Bar(instrument.symbol, time_ns, *prices, instrument.to_quantity(volume), trades, vwap)
        )
    return bars
