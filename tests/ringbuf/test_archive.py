import numpy as np
import pytest

from exchange_protocol.records import REPORT
from gateway.report_logs import post
from ringbuf.archive import ArchiveFile, StoredArchive


def add(file, ids, account=0):
    records = np.zeros(len(ids), REPORT)
    records["client_order_id"], records["account"] = ids, account
    file.make_room(account, len(ids))
    post(file.archive, 1, records)
    return file


def held(file, log=0):
    pieces = (piece.view(REPORT)["client_order_id"].tolist() for piece in file.held(log))
    return [each for piece in pieces for each in piece]


def filled(path, retention, ids):
    return add(ArchiveFile(path, REPORT, retention, 2, 4), ids)


def test_a_log_keeps_its_latest_records_for_the_next_process(tmp_path):
    filled(tmp_path / "a", 8, range(21)).close()
    again = StoredArchive(tmp_path / "a")
    assert (held(again), held(again, 1)) == (list(range(13, 21)), [])
    assert again.marks["mark"].tolist() == [0, 21]


def test_logs_grow_past_each_other_and_the_file_holds_only_what_they_need(tmp_path):
    file = filled(tmp_path / "a", 65_536, [])
    for start in range(0, 1000, 50):
        for account in (0, 3):
            add(file, range(start, start + 50), account)
    assert held(file) == held(file, 3) == list(range(1000))
    assert (tmp_path / "a").stat().st_size < 200_000


@pytest.mark.parametrize("mark_reached", [3, 5])
def test_an_append_cut_short_by_a_crash_is_undone(tmp_path, mark_reached):
    file = add(filled(tmp_path / "a", 8, range(3)), [3, 4])
    file.archive.header["appending"], file.archive.marks["mark"][1] = 1, mark_reached
    stored = StoredArchive(tmp_path / "a")
    assert (held(stored), stored.marks["mark"][1]) == ([0, 1, 2], 3)
    file.map()
    assert (held(file), file.archive.marks["mark"][1]) == ([0, 1, 2], 3)


@pytest.mark.parametrize(("retention", "first"), [(4, 17), (32, 13)])
def test_another_retention_keeps_what_fits(tmp_path, retention, first):
    filled(tmp_path / "a", 8, range(21))
    new = filled(tmp_path / "b", retention, [])
    new.copy_from(StoredArchive(tmp_path / "a"))
    assert held(new) == list(range(first, 21))
