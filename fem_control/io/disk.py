"""Room to write in, and the words for the lack of it."""

import errno
import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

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


def save_whole(filename: str | os.PathLike[str], write: Callable[[Path], object], what: str = "") -> None:
    """Write a file on this rank. An older one stays as it was unless the new one is whole."""
    path = Path(filename)
    try:
        if path.exists() and not path.is_file():  # such as a pipe, which is not to be replaced
            write(path)
            return
        folder = path.resolve().parent
        with TemporaryDirectory(dir=folder) as draft:
            write(Path(draft, path.name))
            for written in Path(draft).iterdir():  # matplotlib may add a suffix
                os.replace(written, path.with_name(written.name).resolve())
    except OSError as error:
        raise ProblemError(f"Cannot save {what}'{filename}': {cause(error)}.") from None
    except ValueError as error:
        raise ProblemError(f"Cannot save {what}'{filename}': {error}. Choose another name.") from None


def cannot_write(directory: Path, error: OSError) -> ProblemError:
    where = f" ('{error.filename}')" if error.filename and Path(error.filename) != directory else ""
    remedy = "Make room, or choose" if error.errno in NO_ROOM else "Choose"
    return ProblemError(f"Cannot write in '{directory}': {cause(error)}{where}. {remedy} another directory.")
