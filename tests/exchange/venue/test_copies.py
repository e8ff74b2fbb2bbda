"""A data folder that comes back other than as it was left: from a copy, or after a reboot."""

import asyncio
import json
import shutil

import pytest

from exchange import Feed, Venue
from tests.crash import free_port
from tests.exchange.bridges.web.support import websocket
from tests.support import PATIENCE, kill_everything


def trade(venue, *quantities):
    with venue.client("bob") as bob:
        for quantity in quantities:
            bob.submit("AAPL", "buy", quantity)


def first_on_a_websocket(venue, **login):
    async def talk():
        async with websocket(venue) as socket:
            welcome = await socket.ask("login", account="alice", **login)
            return welcome, (await socket.next())["report"]

    return asyncio.run(talk())


@pytest.mark.slow
def test_clients_are_told_of_a_restored_copy_and_not_of_a_restart(tmp_path):
    folder, copy = tmp_path / "data", tmp_path / "copy"
    settings = {"port": free_port(), "feed_port": 0, "http_port": 0, "fix_port": 0}
    with (
        Venue("AAPL", data_dir=folder, **settings) as venue,
        venue.client("alice", timeout=PATIENCE) as alice,
        Feed(venue.address, "AAPL", "trades", timeout=PATIENCE, reconnect=PATIENCE) as feed,
    ):
        alice.submit("AAPL", "sell", 100, 1)
        early = alice.checkpoint
        venue.close()
        shutil.copytree(folder, copy)
        with Venue(data_dir=folder, **settings) as venue:
            trade(venue, 1, 2)
            fills = alice.reports(PATIENCE)
            assert [next(each).quantity for each in (feed, feed, fills, fills)] == [1, 2, 1, 2]
            late = alice.checkpoint
            start = {"epoch": early[0], "sequence": 2}
            welcome, report = first_on_a_websocket(venue, resume=start)
            place = {"epoch": welcome["epoch"], "run": welcome["run"]}
            place["sequence"] = report["sequence"]
            assert report["quantity"] == 2
        with Venue(data_dir=copy, **settings) as venue:
            trade(venue, 3, 4, 5)  # past the numbers that they have seen
            gap = next(feed)
            assert (gap.type, gap.missed) == ("gap", None)
            trade(venue, 6)  # before the feed is read again
            assert next(feed).quantity == 6
            assert next(alice.reports(PATIENCE)).type == "gap"
            assert first_on_a_websocket(venue, resume=place)[1]["type"] == "gap"
            with venue.client("alice", resume=late) as later:
                assert next(later.reports(PATIENCE)).type == "gap"
            with venue.client("alice", resume=early) as earlier:  # whose history the copy shares
                assert next(earlier.reports(PATIENCE)).quantity == 3
            assert [each.remaining for each in alice.open_orders()] == [82]


@pytest.mark.slow
def test_cancel_on_disconnect_survives_a_reboot(tmp_path):
    with (
        Venue("AAPL", data_dir=tmp_path, fsync=True) as venue,
        venue.client("bot", cancel_on_disconnect=True) as bot,
    ):
        bot.submit("AAPL", "buy", 1, 2)
        venue.set_book("AAPL", bids=[(1, 5)])
        kill_everything(venue)
    manifest = json.loads((tmp_path / "venue.json").read_text())
    (tmp_path / "venue.json").write_text(json.dumps({**manifest, "boot": "an earlier one"}))
    (tmp_path / "reports").write_bytes(b"")  # it is never synced
    with Venue(data_dir=tmp_path) as venue, venue.client("bot") as bot:
        assert bot.depth("AAPL").bids == [(1, 5, 1)]
        bot.submit("AAPL", "buy", 1, 3)
    with Venue(data_dir=tmp_path) as venue, venue.client("bot") as bot:
        assert len(bot.open_orders()) == 1  # that connection had not asked for it
