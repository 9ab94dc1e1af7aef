"""Room to write in, and the words for the lack of it."""

import errno
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.io.root import on_root

NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "the disk has no room for a file of this size",
    None: "the disk is full, or has failed",  # NumPy reports a short write without its cause
}


def cause(error: OSError) -> str:
    return NO_ROOM.get(error.errno) or str(error.strerror)


def make_directory(directory: Path, comm: MPI.Comm) -> None:
    """Make sure that there is a directory to write in, or raise ProblemError on every rank."""

    def make() -> None:
        directory.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=directory).close()

    try:
        on_root(comm, make)
    except OSError as error:
        raise cannot_write(directory, error) from None


def cannot_write(directory: Path, error: OSError) -> ProblemError:
    where = f" ('{error.filename}')" if error.filename and Path(error.filename) != directory else ""
    remedy = "Make room, or choose" if error.errno in NO_ROOM else "Choose"
    return ProblemError(f"Cannot write in '{directory}': {cause(error)}{where}. {remedy} another directory.")
