"""The lock that keeps a second run off a checkpoint. The system frees it if its holder is killed."""

from __future__ import annotations

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

PATIENCE = 2.0  # seconds: the ranks of a run that was killed take a moment to die
PAUSE = 0.05  # seconds between tries


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path.with_name(path.name + ".lock")
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        """Return whether it was free."""
        deadline = time.monotonic() + PATIENCE
        while not self._try():
            if time.monotonic() > deadline:
                return False
            time.sleep(PAUSE)
        return True

    def _try(self) -> bool:
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = os.path.samestat(os.fstat(descriptor), self._path.stat())  # its last holder may have removed it
        except (BlockingIOError, FileNotFoundError):
            held = False
        except OSError:  # some clusters' disks have no locks, and there the seal alone shows another run
            held = True
        if held:
            self._descriptor = descriptor
        else:
            os.close(descriptor)
        return held

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)
            self._descriptor = None
