"""Temporary folders that are removed however the process ends, short of SIGKILL."""

from __future__ import annotations

import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from saeformula.errors import SAEError

# With the process that made each, since a forked worker inherits this.
_folders: dict[Path, int] = {}


class ScratchError(SAEError, OSError):
    """The temporary folder is full, or cannot be written to."""


@contextmanager
def writing() -> Iterator[None]:
    """Explain a failure to write temporary files."""
    try:
        yield
    except OSError as error:
        raise ScratchError(
            f"Cannot write temporary files to {tempfile.gettempdir()!r} ({error}). Free some "
            "space there, or set TMPDIR to a folder on a larger disk before starting Python."
        ) from error


def make_folder() -> Path:
    """Make a folder, which the caller passes to `remove_folder` in the end."""
    with writing():
        folder = Path(tempfile.mkdtemp(prefix="saeformula-"))
    _folders[folder] = os.getpid()
    _swap_handler(signal.SIG_DFL, _terminate)
    return folder


def remove_folder(folder: Path) -> None:
    """Remove a folder with its files, if this process made it."""
    if _folders.get(folder) == os.getpid():
        shutil.rmtree(folder, ignore_errors=True)
    _folders.pop(folder, None)
    if not _folders:
        _swap_handler(_terminate, signal.SIG_DFL)


def _swap_handler(old: Any, new: Any) -> None:
    """Leave alone any handler that the host program has set."""
    if signal.getsignal(signal.SIGTERM) is old:
        # Only the main thread may do it.
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, new)


def _terminate(number: int, frame: Any) -> None:
    """Remove the folders, and then end as the signal would have ended the process."""
    for folder in list(_folders):
        remove_folder(folder)
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
