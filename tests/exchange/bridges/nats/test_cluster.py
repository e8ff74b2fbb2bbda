"""Three servers, of which any one may go."""

import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import nats
import pytest

from exchange import Client, Feed, Venue
from tests.exchange.bridges.nats.support import (
    BUCKET,
    PREFIX,
    STREAM,
    Cluster,
    Plain,
    crossing,
    eventually,
    take,
    volume,
)
from tests.support import PATIENCE, wait_for

pytestmark = pytest.mark.slow
SYMBOLS = "IBM", "MSFT"
BATCH = 200


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as started:
        yield started


def last_stored(plain, symbol):
    """The sequence number of the stream's last trade."""
    streams = plain.nats.jetstream(timeout=0.5)
    message = eventually(
        lambda: plain.run(streams.get_last_msg(STREAM, f"{PREFIX}.trades.{symbol}")),
        nats.errors.Error,
    )
    return json.loads(message.data)["next"] - 1


def test_each_node_is_lost_in_turn_under_load(cluster):
    ended, batches = threading.Event(), []

    def load(alice):
        while not ended.wait(0.02):
            reports = alice.process(crossing(BATCH, [0, 1]))
            assert (len(reports), reports["reason"].any()) == (2 * BATCH, False)
            batches.append(True)

    def await_trades(plain):
        """Trading goes on, and what is traded from now on is stored."""
        before = len(batches)
        wait_for(lambda: loading.done() or len(batches) > before + 2, "more batches")
        assert not loading.done(), loading.exception()
        due = (before + 2) * BATCH // 4
        wait_for(lambda: all(last_stored(plain, each) >= due for each in SYMBOLS), "the stream")

    with (
        Venue("IBM", nats=cluster.url(0), idle="sleep") as east,
        Venue("MSFT", nats=cluster.url(1), idle="sleep") as west,
        Client(cluster.url(2), "alice", timeout=PATIENCE) as alice,
        Feed(cluster.url(0), SYMBOLS, "trades", reconnect=PATIENCE) as feed,
        ThreadPoolExecutor() as pool,
    ):
        loading = pool.submit(load, alice)
        try:
            a, b, c = cluster.nodes.values()
            for number, fault in enumerate([a.killed, b.stalled, c.killed]):
                cluster.await_replicas()
                with Plain(cluster.urls[number - 1]) as plain:
                    plain.listen(f"{PREFIX}.connect.*", len)
                    with fault():
                        await_trades(plain)
                        with Client(cluster.url(number), None, timeout=PATIENCE) as newcomer:
                            assert newcomer.status().shards
                        order = {"action": "submit", "id": str(number), "side": "buy"}
                        assert plain.insist("IBM", **order, quantity=1, price="0.01")["reports"]
        finally:
            ended.set()
        loading.result()

        count = len(batches) * BATCH // 4
        assert volume(east, "IBM") == volume(west, "MSFT") == 2 * count
        assert sorted((each.symbol, each.sequence) for each in take(feed, 2 * count)) == list(
            itertools.product(SYMBOLS, range(1, count + 1))
        )
        assert alice.depth("IBM").bids[0].orders == 3
        cluster.await_replicas()  # a consumer may be put on the node that has just come back
        with Plain(cluster.urls[0]) as plain:
            for symbol in SYMBOLS:
                wait_for(lambda s=symbol: last_stored(plain, s) == count)
                stored = [(each["type"], each["sequence"]) for each in plain.stored_trades(symbol)]
                assert stored == [("trade", sequence) for sequence in range(1, count + 1)]
        assert "Traceback" not in east.log + west.log


def test_what_was_made_with_one_replica_gets_three(cluster):
    with Plain(cluster.urls) as plain:
        streams = plain.nats.jetstream(timeout=1)
        own = {"name": STREAM, "subjects": [f"{PREFIX}.trades.*"], "max_bytes": 2**24}
        for make in (
            lambda: streams.create_key_value(bucket=BUCKET.removeprefix("KV_")),
            lambda: streams.add_stream(**own),
        ):
            eventually(lambda m=make: plain.run(m()), nats.errors.Error)
        plain.run(streams.publish(f"{PREFIX}.trades.OLD", b'{"next": 8}'))
        with Venue("IBM", nats=cluster.url(), idle="sleep"):
            leader, _ = cluster.await_replicas()
            assert plain.run(streams.stream_info(STREAM)).config.max_bytes == 2**24
            cluster.nodes[leader].kill()
            with Client(cluster.url(), "alice", timeout=PATIENCE) as alice:
                assert alice.submit("IBM", "buy", 1, "1").status == "open"
            assert last_stored(plain, "OLD") == 7
