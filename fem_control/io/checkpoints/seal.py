"""A file that is whole or absent whenever its writer is killed, and that ends in its version and its checksum."""

from __future__ import annotations

import errno
import hashlib
import os
import re
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from fem_control.io.disk import NO_ROOM
from fem_control.io.root import on_each, on_root

SEAL = re.compile(rb"\nfem-control checkpoint (\d{4}) sha256 ([0-9a-f]{64})\n")
SEAL_LENGTH = 101
CHUNK = 2**20  # bytes that are read at once


class Unreadable(Exception):
    """The message continues the words "The checkpoint X"."""


def version_of(path: Path, latest: int) -> int | None:
    """``None`` if there is no file. HDF5 has no checksums, and may crash on a damaged file, so it never sees one."""
    try:
        with path.open("rb") as file:
            size = file.seek(max(file.seek(0, os.SEEK_END) - SEAL_LENGTH, 0))
            seal = SEAL.fullmatch(file.read())
            if seal and int(seal[1]) > latest:
                raise Unreadable(f"has format {int(seal[1])}, and needs a later fem-control than this")
            if not seal or int(seal[1]) < 1 or _digest(file, size) != seal[2].decode():
                raise Unreadable("is damaged" if seal else "is damaged, or is no checkpoint of fem-control")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None
    return int(seal[1])


def of(path: Path) -> bytes | None:
    """The end of the file, which every write changes. ``None`` if there is no file to read."""
    try:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - SEAL_LENGTH, 0))
            return file.read()
    except OSError:
        return None


@contextmanager
def replacing(path: Path, version: int, size: int, comm: MPI.Comm) -> Iterator[Path]:
    """A file to write at most ``size`` bytes to, which is then sealed and takes the place of ``path``.

    Parallel HDF5 hangs if one rank runs out of room, so the room is tried first. Every rank gets the ``OSError``.
    """
    partial = path.with_name(path.name + ".partial")
    try:
        on_each(comm, lambda: _check_limit(size + SEAL_LENGTH))
        on_root(comm, lambda: _create(partial, size + SEAL_LENGTH))
        yield partial
        comm.barrier()
        on_root(comm, lambda: _commit(partial, path, version))
    except Exception:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
        raise


def _check_limit(size: int) -> None:
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    if limit != resource.RLIM_INFINITY and limit < size:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


def _create(partial: Path, size: int) -> None:
    partial.unlink(missing_ok=True)  # a process that is still dying may hold HDF5's lock on the last one
    with partial.open("wb") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)  # unlike the free space, this shows a quota too
        except (AttributeError, OSError) as error:  # not every system or disk has it
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise
            if shutil.disk_usage(partial).free < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
        file.truncate(0)


def _commit(partial: Path, path: Path, version: int) -> None:
    with partial.open("r+b") as file:
        digest = _digest(file, partial.stat().st_size)
        file.write(f"\nfem-control checkpoint {version:04d} sha256 {digest}\n".encode())
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)


def _digest(file: BinaryIO, size: int) -> str:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, CHUNK):
        digest.update(file.read(min(CHUNK, size - start)))
    return digest.hexdigest()
