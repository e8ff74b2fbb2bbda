"""A start on a folder of format 1 may die at any step, and leave one that opens whole."""

import itertools
import json
import os
import shutil

import pytest

from exchange.files.config import load_settings
from exchange.venue.data_folder import DataFolder, boot_id
from exchange.venue.recovery import Recovery
from matcher.journal import current_segments
from matcher.snapshot_file import read_snapshot
from ringbuf.archive import StoredArchive
from tests.support import ROOT


class Death(BaseException):
    pass


def start(path):
    """Returns all that the new run begins with."""
    folder = DataFolder(str(path), sync=False)
    try:
        settings = load_settings(data_dir=path, shards=1, limits={"accounts": 8})
        manifest, _ = Recovery(folder, settings).begin_run()
    finally:
        os.close(folder.lock)
    saved = read_snapshot(current_segments(folder.journal, manifest.run, 0)[0])
    logs = [(StoredArchive(path / name), log) for name in ("reports", "trades") for log in range(3)]
    kept = [b"".join(each.held(log)) for each, log in logs if log < len(each.logs)]
    return manifest.epoch, saved.orders.tolist(), saved.holdings.tobytes(), kept


@pytest.mark.parametrize("was_killed", [False, True])
def test_a_crash_at_any_step_of_the_migration_loses_nothing(tmp_path, monkeypatch, was_killed):
    def copy(name):
        folder = shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / str(name))
        manifest = json.loads((folder / "venue.json").read_text())
        unsealed = {"seal": None, "boot": boot_id()} if was_killed else {}
        (folder / "venue.json").write_text(json.dumps(manifest | unsealed))
        return folder

    def die_at(step):
        renames = itertools.count()

        def rename(*paths):
            if next(renames) == step:
                raise Death
            real(*paths)

        return rename

    whole, real = start(copy("whole")), os.replace
    assert len(whole[1]) == 5 and all(whole[3])
    for step in itertools.count():
        folder = copy(step)
        try:
            with monkeypatch.context() as patch:
                patch.setattr(os, "replace", die_at(step))
                start(folder)
        except Death:
            assert start(folder) == whole, step
        else:
            break
    assert step >= 6
