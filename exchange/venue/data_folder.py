"""The data folder: who holds it, what its manifest says, and how much history it keeps."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from decimal import Decimal
from pathlib import Path

import msgspec
import psutil

from exchange_protocol.errors import StorageError
from matcher.journal import list_segments, writing
from ringbuf.files import make_folder, replace_file
from ringbuf.limits import explain

FORMAT = 2
RUNS_KEPT = 1000
MANIFEST, LOCK, JOURNAL = "venue.json", "lock", "journal"
_TEMPORARY = "exchange-data-"


class StoredInstrument(msgspec.Struct, frozen=True):
    symbol: str
    tick: Decimal
    unit: Decimal = Decimal(1)  # in which quantities are counted


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """An instrument's place in the list is its number, for good."""

    format: int = FORMAT
    epoch: int = 0  # changes when sequence numbers stop following on
    run: int = 0
    run_ids: list[int] = []  # of the latest runs in this epoch, which a restored copy lacks
    shards: int = 0
    instruments: list[StoredInstrument] = []
    boot: str = ""  # of the machine: the archives are not synced, so only this boot can trust them
    seal: list[str] | None = None  # or any boot, by their checksums after a clean stop


class _Version(msgspec.Struct):
    format: int


def boot_id() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return str(psutil.boot_time())


def read_manifest(folder: Path) -> Manifest | None:
    path = folder / MANIFEST
    if not path.exists() and not list_segments(folder / JOURNAL):
        return None
    try:
        text = path.read_bytes()
        if (version := msgspec.json.decode(text, type=_Version).format) not in (1, FORMAT):
            raise StorageError(f"{folder} has format {version}; this release reads up to {FORMAT}")
        return msgspec.json.decode(text, type=Manifest)
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise StorageError(
            f"{path} is damaged or missing ({error}): restore it from a copy"
        ) from None


def _try_lock(folder: Path, flags: int) -> int | None:
    lock = os.open(folder / LOCK, os.O_RDWR | flags, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        return None
    return lock


def _remove_abandoned() -> None:
    """Clear up after venues that had every process killed at once."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_TEMPORARY}*"):
        with contextlib.suppress(OSError):
            is_ours = folder.lstat().st_uid == os.getuid() and (folder / MANIFEST).exists()
            if is_ours and (folder / "temporary").exists() and (lock := _try_lock(folder, 0)):
                shutil.rmtree(folder, ignore_errors=True)
                os.close(lock)


class DataFolder:
    """Every process of the venue inherits its lock, so it is held until the last has gone."""

    def __init__(self, path: str | None, sync: bool) -> None:
        self.is_temporary = path is None
        self._sync = sync
        try:
            if path is None:
                _remove_abandoned()
                path = tempfile.mkdtemp(prefix=_TEMPORARY)
                Path(path, "temporary").touch(0o600)
            self.path = Path(path).expanduser().absolute()
            self.journal = self.path / JOURNAL
            make_folder(self.journal)
            self.lock = _try_lock(self.path, os.O_CREAT)
        except OSError as error:
            raise StorageError(f"cannot use {path} for data: {explain(error)}") from None
        if self.lock is None:
            raise StorageError(
                f"another venue is using {path}: stop it, or choose another --data-dir"
            )

    def write_manifest(self, manifest: Manifest) -> None:
        text = msgspec.json.format(msgspec.json.encode(manifest))
        with writing(self.path / MANIFEST):
            replace_file(self.path / MANIFEST, [text, b"\n"], self._sync)

    def mend(self, manifest: Manifest) -> None:
        """Put back what has been deleted. The other processes do the same for their files."""
        make_folder(self.journal)
        if self.is_temporary and not (self.path / "temporary").exists():
            (self.path / "temporary").touch(0o600)
        if not (self.path / LOCK).exists():
            self.lock = _try_lock(self.path, os.O_CREAT) or self.lock
        if not (self.path / MANIFEST).exists():
            self.write_manifest(manifest)

    def prune(self, run: int, history_bytes: float) -> None:
        """Delete the oldest of the segments that recovery no longer needs, down to a size."""
        names, folder = list_segments(self.journal), self.journal
        saved = {
            name.shard: name
            for name in names
            if name.run == run and name.snapshot_path(folder).exists()
        }
        spare = [name for name in names if name.run < run or name < saved.get(name.shard, name)]
        spare.sort(key=lambda name: (name.run, name.path(folder).stat().st_mtime_ns, name))
        for name in reversed(spare):
            files = [
                each for each in (name.snapshot_path(folder), name.path(folder)) if each.exists()
            ]
            history_bytes -= sum(each.stat().st_size for each in files)
            for each in files if history_bytes < 0 else ():
                each.unlink()

    def release(self) -> None:
        if self.is_temporary:
            shutil.rmtree(self.path, ignore_errors=True)
