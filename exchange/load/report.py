"""A result as one HTML page, which fetches nothing and runs no script."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from html import escape

from exchange.load import summary
from exchange.load.chart import Axis, Series, chart, duration
from exchange.load.result import Latency, LoadResult

STYLE = """
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { max-width: 880px; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { font-size: 1.15rem; margin: 2rem 0 0 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem }
dt, .note { opacity: .7 } dd { margin: 0; white-space: pre-wrap } .note { margin: 0 }
.warning { border-left: 4px solid #e08a00; background: #e08a0022; padding: .5rem .8rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .25rem .6rem; border-bottom: 1px solid #8884 }
tr > :first-child { text-align: left }
svg { min-width: 600px } text { font-size: 12px; fill: currentColor } .grid { stroke: #8884 }
polyline { fill: none; stroke: var(--ink); stroke-width: 2; stroke-linejoin: round }
circle { fill: var(--ink) }
.key { margin: .4rem 0 0 } .key span { margin-right: 1.2rem }
.key span::before { content: "● "; color: var(--ink) }
.s0 { --ink: #2b7bd6 } .s1 { --ink: #e07b00 } .s2 { --ink: #1f9e74 } .s3 { --ink: #b455b0 }
"""
LATENCY = Axis("latency", duration, is_log=True)
RATE = "messages a second"
FEWEST_DUE = 50  # in a stretch of the throughput, or a slow run's would swing with each message
MOST_STRETCHES = 120
OFF_THE_CHART = 10  # times the rate that was answered, which it would flatten

Drawing = tuple[str, Axis, Axis, list[Series]]  # a note, the two axes and what is drawn


def _rates(result: LoadResult, offset: float, shortest_s: float) -> Iterator[tuple[float, float]]:
    """A flat stretch from each sample to the next. A sliver at the end would be a spike."""
    shortest_s = max(shortest_s, FEWEST_DUE / (result.messages_per_second or 1))
    samples = [each for each in result.timeline if each[0] <= result.seconds - shortest_s]
    began, before = 0.0, 0
    for ended, answered in (*samples, (result.seconds, result.acknowledged)):
        if ended > began and (ended - began >= shortest_s or ended == result.seconds):
            rate = (answered - before) / (ended - began)
            yield from ((offset + began, rate), (offset + ended, rate))
            began, before = ended, answered


def _throughput(result: LoadResult) -> Drawing:
    runs = [step.result for step in result.ramp.steps] if result.ramp else [result]
    starts = list(itertools.accumulate((each.seconds for each in runs), initial=0.0))
    answered, offered = list[tuple[float, float]](), list[tuple[float, float]]()
    for start, run in zip(starts, runs, strict=False):
        answered += _rates(run, start, starts[-1] / MOST_STRETCHES)
        if run.offered_rate and run.offered_rate < OFF_THE_CHART * run.messages_per_second:
            offered += (start, run.offered_rate), (start + run.seconds, run.offered_rate)
    note = "The steps of the ramp, end to end." if result.ramp else "Answers, as they came back."
    series = [Series("answered", answered), Series("offered", offered)]
    return note, Axis("seconds"), Axis(RATE), series


def _tail(name: str, latency: Latency) -> Series:
    """Each latency against n, where one message in n took that long or longer."""
    left = total = sum(count for _, count in latency.histogram_us)
    points = []
    for microseconds, count in latency.histogram_us:
        if count:
            points.append((total / left, microseconds))
            left -= count
    return Series(name, points)


def _percentile(one_in: float) -> str:
    return f"{100 - 100 / one_in:.{max(0, round(math.log10(one_in)) - 2)}f}%"


def _distribution(result: LoadResult) -> Drawing:
    series = [_tail("order to answer", result)]
    series += [_tail("order to feed", result.feed)] if result.feed else []
    note = "The share of messages that took less than each time"
    note += (
        f", at {summary.rate_text(result.offered_rate)} a second." if result.offered_rate else "."
    )
    return note, Axis("percentile", _percentile, is_log=True, decades_only=True), LATENCY, series


def _against_load(result: LoadResult) -> Drawing:
    if ramp := result.ramp:
        runs = sorted({step.rate: step.result for step in ramp.steps}.items())
        series = [
            Series("p50", [(rate, run.p50_us) for rate, run in runs], dots=True),
            Series("p99", [(rate, run.p99_us) for rate, run in runs], dots=True),
            Series("most p99 allowed", [(runs[at][0], ramp.max_p99_us) for at in (0, -1)]),
            Series("p99 to feed", [(at, r.feed.p99_us) for at, r in runs if r.feed], dots=True),
        ]
        note = "A point for each rate, from its last try."
        return note, Axis(f"offered {RATE}", is_log=True), LATENCY, series
    points = result.intervals or [(result.messages_per_second, result.p50_us, result.p99_us)]
    series = [
        Series(name, [(each[0], each[column]) for each in points], line=False, dots=True)
        for column, name in ((1, "p50"), (2, "p99"))
    ]
    span = "each stretch of the run" if result.intervals else "the whole run"
    return f"A point for {span}. --ramp draws the whole curve.", Axis(RATE), LATENCY, series


def _row(cells: Sequence[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(each)}</{tag}>' for each in cells)}</tr>"


def _body(result: LoadResult) -> Iterator[str]:
    began = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(result.started_at))
    yield f'<h1>Load test</h1><p class="note">{began}</p><p>{summary.headline(result)}</p><dl>'
    yield from (f"<dt>{name}</dt><dd>{escape(fact)}</dd>" for name, fact in summary.facts(result))
    yield "</dl>"
    yield from (f'<p class="warning">{escape(each)}</p>' for each in summary.warnings(result))
    for title, (note, across, up, series) in (
        ("Throughput over time", _throughput(result)),
        ("Latency distribution", _distribution(result)),
        ("Latency against load", _against_load(result)),
    ):
        yield f'<h2>{title}</h2><p class="note">{note}</p>'
        yield f'<div class="scroll">{chart(title, across, up, series)}</div>'
    for table in summary.tables(result):
        yield f'<h2>{table.title}</h2><div class="scroll"><table>{_row(table.heads, "th")}'
        yield from (_row(each, "td") for each in table.rows)
        yield "</table></div>"


def page(result: LoadResult) -> str:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Load test</title>'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
    )
    return "\n".join([head, f"<style>{STYLE}</style>", *_body(result), "</html>\n"])
