"""Following a file, reading one, moving the price, and the made-up past."""

import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench.measure import Effort, alternate, run_alone, seconds, spread, table
from exchange import Bars, Client, Feed, Venue

SPEED = 1_000_000
_READ = """
import re, sys, time
from decimal import Decimal
from exchange.files.bars import Hours, Instrument, read_bars
peak_kb = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, began = peak_kb(), time.process_time()
read_bars(sys.argv[1], Instrument("A", 0, Decimal("0.01"), 1, 0, 0), Hours(None))
print(time.process_time() - began, peak_kb() - before)
"""


def _rows(times: list[str], deviation: float) -> Iterator[str]:
    chance, close = random.Random(1), 250.0
    yield "timestamp,open,high,low,close,volume\n"
    for moment in times:
        first, *rest = (close * chance.lognormvariate(0, deviation) for _ in range(4))
        high, low, close = max(first, *rest), min(first, *rest), rest[-1]
        yield f"{moment},{first:.2f},{high:.2f},{low:.2f},{close:.2f},1000000\n"


def _write(path: Path, times: list[str], deviation: float) -> Path:
    with path.open("w") as file:
        file.writelines(_rows(times, deviation))
    return path


def _follow_s(file: Path, days: int, with_bot: bool) -> float:
    """The bot reads 20 bars after each daily one, and sends an order."""
    with (
        Venue(follow={"A": file}, speed=SPEED, schedule={}) as venue,
        venue.client("bot") as bot,
        Feed(venue.address, "A", "bars", interval="1d") as feed,
    ):
        began = time.perf_counter()
        while "has come to the end" not in venue.log:
            if feed.poll(0.05) and with_bot:
                bars = bot.bars("A", "1d", limit=20)
                is_rising = bars[-1].close * len(bars) > sum(each.close for each in bars)
                bot.submit("A", "buy" if is_rising else "sell", 100, tif="cls")
        took = time.perf_counter() - began
        assert bot.fills() if with_bot else _match(bot.bars("A", "1d", limit=days, start=0), file)
    return took


def _match(bars: Bars, file: Path) -> bool:
    written = [line.split(",")[1:5] for line in file.read_text().splitlines()[1:]]
    played = [[str(each) for each in (bar.open, bar.high, bar.low, bar.close)] for bar in bars]
    return played[:-1] == written[:-1]  # the market carries on within the last day


def _bars_ms(client: Client, interval: str, limit: int) -> float:
    return seconds(partial(client.bars, "A", interval, limit=limit)) * 1000


def report(effort: Effort) -> None:
    """A market that follows a script."""
    days, rows, rounds = max(effort.size(252), 20), effort.size(10**6), effort.rounds
    with tempfile.TemporaryDirectory() as folder:
        dates = np.busday_offset(np.datetime64("2019-01-02"), np.arange(days)).astype(str).tolist()
        daily = _write(Path(folder, "daily.csv"), dates, 0.007)
        played = {
            name: [_follow_s(daily, days, with_bot) for _ in range(rounds)]
            for name, with_bot in (("alone", False), ("with a bot trading", True))
        }
        minutes = (np.datetime64("2021-01-04T14:30:00") + 60 * np.arange(rows)).astype(str)
        times = [f"{each.replace('T', ' ')}+00:00" for each in minutes.tolist()]
        command = [sys.executable, "-c", _READ, str(_write(Path(folder, "m.csv"), times, 0.0002))]
        reads = [subprocess.check_output(command).split() for _ in range(rounds)]
    with Venue("A") as plain, Venue("A", simulate=True) as simulated, simulated.client() as client:
        plain.move_price("A", 100)

        def fall_and_rise() -> None:
            plain.move_price("A", 95)
            plain.move_price("A", 100)

        calls = alternate(
            {
                "`move_price` by 5%, with no simulator": lambda: seconds(fall_and_rise) * 500,
                "`bars`: 100 made-up minutes": partial(_bars_ms, client, "1m", 100),
                "`bars`: 500 made-up days": partial(_bars_ms, client, "1d", 500),
            },
            rounds,
        )
    table(
        "A scripted market",
        ["What", "Unit", "Median (range)"],
        [
            *([f"{days} daily bars, {name}", "s", spread(each)] for name, each in played.items()),
            [f"reading {rows:,} rows", "s of CPU", spread([float(each[0]) for each in reads])],
            ["its peak memory", "MB", spread([int(each[1]) / 1024 for each in reads])],
            *([name, "ms", spread(each)] for name, each in calls.items()),
        ],
    )


if __name__ == "__main__":
    run_alone(report)
