"""Refusals, symbols, subscribers, the ramp, the limits for CI and the report."""

import json
import os
import subprocess
import time
from collections import Counter

import numpy as np
import psutil
import pytest

from exchange import ExchangeError, Venue, VenueUnavailable
from exchange.client.serialize import to_json
from exchange.load import summary
from exchange.load.flow import Mix
from exchange.load.ramp import run_ramp
from exchange.load.report import page
from exchange.load.result import merge, read_result, summarize
from exchange.load.run import Interrupted, Plan, run_load
from exchange.load.sender import WINDOW
from exchange.load.subscribers import TradeTimes
from exchange.load.tally import Tally
from tests.support import EXCHANGE, complaint, run

RICH = Mix(35, 45, 6, 1, ioc=3, stop=4, iceberg=6)


@pytest.fixture(scope="module")
def sharded():
    with Venue("A,B,C", shards=2, limits={"connections": 8}) as venue:
        yield venue


def made_up(rate, p99_us, seconds=1.0, **details):
    count = int(rate)
    totals = {"messages": count, "acknowledged": count, "refused": 0, "trades": 0}
    latencies = {50.0: count // 2, p99_us: count - count // 2}
    return summarize(totals, 0.0, seconds, latencies, offered_rate=rate, **details)


@pytest.mark.parametrize("account", [None, "shared"])
def test_results_by_shard_and_reason_are_the_venues(sharded, account):
    sharded.reset()
    with sharded.client() as client:
        client.set_phase("C", "halt")
        before = client.status().shards
        plan = Plan(30_000, 3, mix=RICH, skew=1, account=account, breakdown=True, keep_orders=True)
        result, failure = run_load(sharded.address, plan)
        client.sync()
        after = client.status().shards
    assert failure is None
    trades = [new.trades - old.trades for old, new in zip(before, after, strict=True)]
    assert [each.trades for each in result.shards] == trades
    a, b, c = result.symbols.values()
    assert a.acknowledged > b.acknowledged > c.acknowledged == c.refused
    assert (result.trades, result.refused) == (sum(trades), a.refused + b.refused + c.refused)
    assert result.refusals.keys() == {"halted", "unknown_order"}
    assert sum(result.refusals.values()) == result.refused
    for parts in (result.symbols.values(), result.shards):
        counts = sum((Counter(dict(each.histogram_us)) for each in parts), Counter())
        assert counts == dict(result.histogram_us)


def test_latency_to_the_feed_counts_from_the_order_for_every_subscriber(venue):
    for number in range(2):
        venue.add_latency(f"load-0-{number}", 0.05)
    children = psutil.Process().children()
    result, _ = run_load(venue.address, Plan(5000, rate=50_000, subscribers=3))
    feed = result.feed
    assert (feed.subscribers, feed.received, feed.missed) == (3, 3 * result.trades, 0)
    assert sum(count for _, count in feed.histogram_us) == feed.received > 0
    assert feed.histogram_us[0][0] > 50_000 * 0.99
    assert psutil.Process().children() == children


def test_too_many_subscribers_are_told_the_setting(sharded):
    with pytest.raises(ExchangeError, match=r"a subscriber failed: .*limits\.connections"):
        run_load(sharded.address, Plan(10, subscribers=40))


def test_a_long_run_keeps_an_even_sample_of_its_trades():
    due, came = TradeTimes(1000), TradeTimes(100)
    for keys in np.arange(1, 10_001).reshape(-1, 250):
        due.add(keys, keys * 10)
        came.add(keys, keys * 11)
    assert came.since(due.rows).tolist() == list(range(128, 10_001, 128))
    assert not len(came.since(TradeTimes().rows))


@pytest.mark.parametrize("rate", [None, 20_000])
def test_a_generator_that_dawdles_is_named_as_the_limit(venue, rate):
    pauses = iter([1.0])
    plan = Plan(1000, clients=1, rate=rate)
    result, _ = run_load(venue.address, plan, lambda answered: time.sleep(next(pauses, 0)))
    assert result.generator_limit
    assert "The generator was the limit" in next(summary.warnings(result))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, 1e4, 1e9])
def test_a_slow_venue_is_not_blamed_on_the_generator(venue, rate):
    venue.add_latency("load-0-0", 0.6)
    plan = Plan(500 if rate == 1e4 else 2 * WINDOW, clients=1, rate=rate, keep_orders=True)
    assert run_load(venue.address, plan)[0].generator_limit is None


def test_a_timeline_stays_short_and_spans_the_run():
    tally = Tally(0, None)
    while tally.next_sample_s < 3600:
        tally.sample(tally.next_sample_s, 0)
    moments = [seconds for seconds, _ in tally.details([])["timeline"]]
    assert 200 <= len(moments) <= 400
    assert np.diff([0, *moments, 3600]).max() < 20


@pytest.mark.parametrize(
    "step",
    [
        lambda rate, n: made_up(rate, 100.0 if rate <= 300_000 else 9000.0),
        lambda rate, n: made_up(rate, 100.0 if rate <= 300_000 and n != 1 else 9000.0),
        lambda rate, n: made_up(rate, 100.0, seconds=max(1, rate / 285_000)),
    ],
    ids=["latency breaks", "one pause", "falls behind"],
)
def test_the_ramp_names_the_highest_rate_that_held(step):
    result, failure = run_ramp(lambda rate, n: (step(rate, n), None), 10_000, 1000)
    assert failure is None
    assert 300_000 / 1.1 <= result.ramp.highest_rate == result.offered_rate <= 300_000


def test_a_ramp_keeps_its_steps_when_the_venue_goes_and_says_if_the_generator_broke_first():
    def step(rate, n):
        if n == 3:
            raise VenueUnavailable("gone")
        return made_up(rate, 9000.0, generator_limit="late") if n else made_up(rate, 100.0), None

    result, failure = run_ramp(step, 1000, 1000)
    assert (str(failure), result.ramp.highest_rate, result.generator_limit) == (
        "gone",
        1000,
        "late",
    )
    assert [row[-1] for row in next(summary.tables(result)).rows] == ["held", *["generator"] * 2]


def test_a_step_that_is_cut_short_neither_held_nor_broke():
    def step(rate, n):
        return made_up(rate, 100.0), Interrupted("by Ctrl-C") if n else None

    ramp = run_ramp(step, 1000, 1000)[0].ramp
    assert (ramp.highest_rate, [each.outcome for each in ramp.steps]) == (
        1000,
        ["held", "cut short"],
    )


@pytest.mark.slow
def test_a_ramp_at_a_venue_that_is_too_slow_from_the_start(venue):
    venue.add_latency("shared", 0.03)
    flags = "--ramp", "--step-seconds", 0.1, "--account", "shared", "--mix", "add=1", "--json"
    done = run("load", *flags, venue=venue, status=1)
    ramp = json.loads(done.stdout)["ramp"]
    assert (ramp["highest_rate"], [each["rate"] for each in ramp["steps"]]) == (None, [1e4, 1e4])
    assert ramp["steps"][1]["result"]["refusals"] == {}  # its ids are not those left resting
    assert "give a lower --rate" in done.stderr


def test_limits_set_the_exit_status_and_a_first_release_file_still_merges(tmp_path):
    old = {"messages": 1000, "acknowledged": 1000, "refused": 0, "trades": 0, "started_at": 0}
    old |= {"seconds": 1, "messages_per_second": 1000, "histogram_us": [[2500, 1000]]}
    old |= dict.fromkeys(["p50_us", "p90_us", "p99_us", "p999_us"], 2500)
    (path := tmp_path / "old.json").write_text(json.dumps(old))
    run("load", "--merge", path, "--max-p99", 2.5, "--min-rate", 1000)
    report = tmp_path / "failed.html"
    flags = "--max-p99", 2, "--min-rate", 1001, "--report", report
    line = complaint("load", "--merge", path, *flags)
    assert "2.5 ms, above --max-p99 2" in line
    assert "1,000 messages a second, below --min-rate 1,001" in line
    assert report.read_text().count("<svg") == 3
    path.write_text(json.dumps(old | {"refused": 300, "refusals": {"halted": 300}}))
    run("load", "--merge", path)
    assert "30% of the messages were refused" in complaint("load", "--merge", path, "--min-rate", 1)


def test_the_report_is_written_though_no_one_reads_the_figures(tmp_path):
    (path := tmp_path / "saved.json").write_bytes(to_json(made_up(1000, 2500.0)))
    report = tmp_path / "report.html"
    command = [*EXCHANGE, "load", "--merge", path, "--report", report]
    reader, writer = os.pipe()
    os.close(reader)  # as `| head` does
    with os.fdopen(writer, "wb") as pipe:
        subprocess.run(command, stdout=pipe, env=os.environ | {"PYTHONUNBUFFERED": "1"})
    assert "<svg" in report.read_text()


@pytest.mark.parametrize(
    ("flags", "mend"),
    [
        ("--ramp --messages 5", "--step-seconds"),
        ("--max-p99 nan", "milliseconds"),
        ("--report no/such/page.html", "no folder"),
    ],
)
def test_wrong_usage_is_refused_before_anything_is_sent(venue, flags, mend):
    assert mend in complaint("load", *flags.split(), venue=venue, status=2)


def test_details_survive_json_and_merging(venue, tmp_path):
    result, _ = run_load(venue.address, Plan(4000, rate=40_000, breakdown=True, subscribers=1))
    (path := tmp_path / "one.json").write_bytes(to_json(result))
    assert read_result(path) == result
    both = merge([result, result])
    assert both.symbols["AAPL"].trades == 2 * result.symbols["AAPL"].trades
    assert both.symbols["AAPL"].p99_us == result.symbols["AAPL"].p99_us
    assert both.refusals == {"unknown_order": 2 * result.refused}
    assert (both.feed.received, both.timeline[-1][1]) == (2 * result.trades, 8000)
    assert merge([result, made_up(10, 100.0)]).symbols == {}


@pytest.mark.slow
def test_the_report_draws_its_charts_and_fetches_nothing(browser, venue, tmp_path):
    single, _ = run_load(venue.address, Plan(4000, rate=40_000, breakdown=True))
    ramp, _ = run_ramp(
        lambda rate, n: (made_up(rate, rate / 100, generator_limit="<b>late</b>"), None), 1e4, 1000
    )
    for result, words in ((single, "MSFT"), (ramp, "<b>late</b>")):
        (path := tmp_path / "report.html").write_text(page(result), "utf-8")
        with browser.new_page() as tab:
            asked = []
            tab.on("request", lambda request, asked=asked: asked.append(request.url))
            tab.goto(path.as_uri())
            assert asked == [path.as_uri()]
            assert words in tab.inner_text("body")
            for title in ("Throughput over time", "Latency distribution", "Latency against load"):
                chart = tab.get_by_role("img", name=title)
                frame, drawn = chart.bounding_box(), chart.locator(".series").first.bounding_box()
                assert (
                    frame["x"]
                    < drawn["x"]
                    < drawn["x"] + drawn["width"]
                    < frame["x"] + frame["width"]
                )
                assert frame["y"] < drawn["y"] < frame["y"] + frame["height"]


def test_a_last_sliver_of_time_is_no_spike_in_the_throughput():
    steady = made_up(1000, 100.0, timeline=[(0.5, 500), (0.99999, 900)])
    assert ">1k<" in page(steady)
    assert "M<" not in page(steady)


def test_a_report_of_nothing_answered_says_so():
    totals = {"messages": 5, "acknowledged": 0, "refused": 0, "trades": 0}
    assert "Nothing was measured" in page(summarize(totals, 0.0, 1.0, {}))


def test_a_run_that_timed_only_refusals_says_so(venue):
    plan = Plan(1000, mix=RICH)
    assert "refused" not in "".join(summary.warnings(run_load(venue.address, plan)[0]))
    with venue.client() as client:
        client.set_phase(None, "halt")
    assert "refused as halted" in "".join(summary.warnings(run_load(venue.address, plan)[0]))
