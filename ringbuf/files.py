"""Making files and folders that are private, and replacing a file in one step."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO


def make_folder(path: Path) -> None:
    """With any parents that it lacks, which `mkdir` would leave open to others."""
    for each in reversed([path, *path.parents]):
        if not each.is_dir():
            each.mkdir(0o700, exist_ok=True)


@contextlib.contextmanager
def drafting(draft: Path, sync: bool) -> Iterator[BinaryIO]:
    """A new file, which is deleted if it cannot be finished."""
    try:
        with os.fdopen(os.open(draft, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def put_in_place(draft: Path, path: Path, sync: bool) -> None:
    try:
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise
    if sync:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def replace_file(path: Path, pieces: Iterable[bytes | memoryview], sync: bool) -> None:
    """Readers see the old content or all of the new. With `sync`, after a power loss too."""
    draft = path.with_name(path.name + ".draft")
    with drafting(draft, sync) as file:
        file.writelines(pieces)
    put_in_place(draft, path, sync)
