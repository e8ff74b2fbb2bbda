import numpy as np
import pytest

from exchange_protocol.records import REPORT
from gateway.report_logs import post, scratch_for
from ringbuf import archive


def reports(ids, account=0):
    records = np.zeros(len(ids), REPORT)
    records["client_order_id"], records["account"] = ids, account
    return records


def held(opened, log=0):
    return np.concatenate(archive.held_records(opened, log))["client_order_id"].tolist()


def filled(path, retention, ids):
    archive.create_archive(path, retention, 2, 4)
    opened = archive.open_archive(path, REPORT, 2)
    post(opened, 1, reports(ids), scratch_for(opened))
    return opened


def test_a_log_keeps_its_latest_records_for_the_next_process(tmp_path):
    filled(tmp_path / "a", 8, range(21))
    again = archive.open_archive(tmp_path / "a", REPORT, 2)
    assert held(again) == list(range(13, 21))
    assert held(again, 1) == []
    assert again.marks["mark"].tolist() == [0, 21]


@pytest.mark.parametrize("mark_reached", [3, 5])
def test_an_append_cut_short_by_a_crash_is_undone(tmp_path, mark_reached):
    opened = filled(tmp_path / "a", 8, range(3))
    post(opened, 1, reports([3, 4]), scratch_for(opened))
    opened.header["appending"], opened.marks["mark"][1] = 1, mark_reached
    again = archive.open_archive(tmp_path / "a", REPORT, 2)
    assert (held(again), again.marks["mark"][1]) == ([0, 1, 2], 3)


@pytest.mark.parametrize(("retention", "first"), [(4, 17), (32, 13)])
def test_another_retention_keeps_what_fits(tmp_path, retention, first):
    new = filled(tmp_path / "b", retention, [])
    archive.copy_archive(filled(tmp_path / "a", 8, range(21)), new)
    assert held(new) == list(range(first, 21))
