import hashlib

import numpy as np
import pytest

from exchange import BadInput, Kind, OrderBook, Reason, ReportKind, TimeInForce
from exchange.load.flow import Flow, Mix, Size, Target, parse_sizes

RICH = Mix.parse("add=35,cancel=45,modify=6,market=1,ioc=3,stop=4,iceberg=6")


def test_the_default_flow_is_that_of_the_first_release():
    cycle = Flow([Target(0, 1, 500), Target(3, 100, 2)], Mix(), 1, 2, 200_000).cycle
    assert hashlib.sha256(cycle.tobytes()).hexdigest().startswith("6647aebf67b5b665")


def test_every_kind_has_its_share_and_the_matcher_takes_them_all():
    cycle = Flow([Target(0, 10, 1000)], RICH, 0, 1, 10_000).cycle
    is_ioc = (cycle["tif"] == TimeInForce.IOC) & (cycle["price"] > 0)
    shares = is_ioc, cycle["stop_price"] > 0, cycle["display"] > 0, cycle["kind"] == Kind.CANCEL
    assert [each.sum() for each in shares] == [300, 400, 600, 4500]
    reports = OrderBook(lot=10).process(cycle)
    refusals = reports["reason"][reports["kind"] == ReportKind.REJECTED]
    assert set(refusals.tolist()) == {Reason.UNKNOWN_ORDER}
    assert (reports["kind"] == ReportKind.TRIGGERED).any()
    traded = reports["client_order_id"][reports["kind"] == ReportKind.FILL]
    for kind in shares[:3]:
        assert np.isin(cycle["client_order_id"][kind], traded).any()


def test_sizes_and_skew():
    targets = [Target(number, 5, 1000) for number in range(4)]
    sizes = parse_sizes("1 - 3 = 90%, 500:10")
    assert sizes == [Size(1, 3, 90), Size(500, 500, 10)]
    cycle = Flow(targets, RICH, 0, 1, 50_000, sizes, skew=1).cycle
    quantities, counts = np.unique(cycle["quantity"], return_counts=True)
    assert quantities.tolist() == [5, 10, 15, 2500]
    assert counts / 50_000 == pytest.approx([0.3, 0.3, 0.3, 0.1], abs=0.01)
    assert np.bincount(cycle["symbol"]) / 50_000 == pytest.approx(
        [0.48, 0.24, 0.16, 0.12], abs=0.01
    )


@pytest.mark.parametrize("text", ["", "0", "5-1", "1-", "ten", "1.5", "5=0", "4294967296", "1,,2"])
def test_bad_sizes_are_refused_with_an_example(text):
    with pytest.raises(BadInput, match="such as 1-100"):
        parse_sizes(text)
