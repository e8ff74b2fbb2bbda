import json
import signal
import subprocess

import numpy as np
import pytest

from exchange import Flag, Kind, Venue
from exchange.client.serialize import to_json
from exchange.load import histogram as buckets
from exchange.load import result as results
from exchange.load.flow import Flow, Mix, Target
from exchange.load.run import Plan, run_load
from exchange.load.sender import WINDOW
from tests.support import EXCHANGE, PATIENCE, environment, kill, kill_everything, run, wait_for


def handled(client):
    return sum(shard.messages for shard in client.status().shards)


def test_flow_is_seeded_and_has_its_mix():
    def made(seed):
        mix = Mix.parse("add=5, cancel=3, modify=1, market=1")
        return Flow([Target(0, 1, 500), Target(3, 100, 2)], mix, seed, 1, 1000).cycle

    flow = made(1)
    assert flow.tobytes() == made(1).tobytes() != made(2).tobytes()
    assert np.bincount(flow["kind"])[Kind.NEW :].tolist() == [600, 300, 100]
    assert (flow["flags"] == Flag.MARKET).sum() == 100
    assert not (flow["quantity"][flow["symbol"] == 3] % 100).any()


@pytest.mark.parametrize("flags", [(), ("--rate", 200_000), ("--account", "shared")])
def test_its_counts_are_the_venues(venue, flags):
    with venue.client() as client:
        before = sum(shard.trades for shard in client.status().shards)
        result = json.loads(
            run("load", "--messages", 30_001, "--clients", 3, "--json", *flags, venue=venue).stdout
        )
        client.sync()
        assert (
            result["trades"] == sum(shard.trades for shard in client.status().shards) - before > 0
        )
    assert (
        result["messages"]
        == result["acknowledged"]
        == sum(n for _, n in result["histogram_us"])
        == 30_001
    )
    assert 0 < result["p50_us"] <= result["p90_us"] <= result["p99_us"] <= result["p999_us"]
    assert result["refused"] < 6000


def test_at_a_fixed_rate_latency_counts_from_when_a_message_was_due(venue):
    """All are due at once, but only a window of them can leave before the first answer."""
    venue.add_latency("load-0-0", 0.1)
    result, _ = run_load(venue.address, Plan(3 * WINDOW, clients=1, rate=1e12, symbols=["AAPL"]))
    assert result.p90_us > 3 * 0.1e6 * 0.99


@pytest.mark.slow
def test_it_rides_out_a_restart_and_fails_when_the_venue_is_gone():
    with Venue("A,B") as venue, venue.client() as client:
        arguments = [
            *EXCHANGE,
            "load",
            "--venue",
            venue.address,
            "--rate",
            "20000",
            "--messages",
            "10000000",
        ]
        with subprocess.Popen(
            arguments, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as load:
            wait_for(lambda: handled(client))
            kill(venue, "gateway")
            so_far = handled(client)
            wait_for(lambda: handled(client) > so_far + 10_000)
            kill_everything(venue)
            summary, error = load.communicate(timeout=PATIENCE)
    assert load.returncode == 1
    assert "of 10,000,000 messages answered" in summary
    assert "messages were not answered" in error


def test_merged_percentiles_are_those_of_all_the_messages(tmp_path):
    random = np.random.default_rng(0)
    runs = [random.lognormal(10, 0.5, 90_000), random.lognormal(14, 0.5, 10_000)]
    for index, latencies in enumerate(runs):
        histogram = np.bincount((np.log2(latencies) * buckets.STEPS).astype(int))
        totals = {
            "messages": len(latencies),
            "acknowledged": len(latencies),
            "refused": 0,
            "trades": 1,
        }
        summary = results.summarize(totals, 100.0 + index, 1.0, buckets.latency_counts(histogram))
        (tmp_path / f"{index}.json").write_text(to_json(summary).decode(), "utf-16")
    merged = json.loads(run("load", "--merge", *tmp_path.iterdir(), "--json").stdout)
    truth = np.percentile(np.concatenate(runs), [50, 99]) / 1000
    assert [merged["p50_us"], merged["p99_us"]] == pytest.approx(truth, rel=0.01)
    assert (merged["messages_per_second"], merged["trades"]) == (50_000, 2)


@pytest.mark.parametrize("flags", [(), ("--rate", "500")])
def test_ctrl_c_gives_the_figures_so_far_and_clears_the_books(venue, flags):
    command = [*EXCHANGE, "load", "--messages", str(10**10), "--json", *flags]
    env = environment(EXCHANGE_VENUE=venue.address)
    with (
        venue.client() as client,
        subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as load,
    ):
        try:
            wait_for(lambda: client.depth("AAPL").bids, "the first orders")
            load.send_signal(signal.SIGINT)
            result = json.loads(load.communicate(timeout=PATIENCE)[0])
        finally:
            load.kill()
        assert load.returncode == 130
        assert 0 < result["acknowledged"] == result["messages"] < 10**10
        assert sum(shard.resting for shard in client.status().shards) == 0
