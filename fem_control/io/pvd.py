"""The .pvd files of a directory, each of which lists a series of pieces in the folder of its name."""

from __future__ import annotations

import errno
import os
import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

NAME = re.compile(r"(state|control|adjoint)(_mesh\d+)?\.pvd")
ENTRY = re.compile(rb'<DataSet timestep="([-+.e\d]+)" .*/>\r?\n')
FOOTER = b"</Collection>\n</VTKFile>\n"
MARK = b"<!-- write_vtk -->\n"  # tells one result's files from a series that a run has built up


def found_in(directory: Path) -> list[Path]:
    return sorted(path for path in directory.glob("*.pvd") if NAME.fullmatch(path.name) and path.is_file())


def times(collection: Path) -> list[float]:
    return [float(time) for time in ENTRY.findall(collection.read_bytes())]


def mark(directory: Path) -> None:
    for collection in found_in(directory):
        collection.write_bytes(collection.read_bytes().replace(b"<Collection>", MARK + b"<Collection>"))


def is_marked(collection: Path) -> bool:
    return MARK in collection.read_bytes()


def is_whole(collection: Path) -> bool:
    try:
        ElementTree.parse(collection)
    except (FileNotFoundError, ElementTree.ParseError):
        return False
    return True


def trim(collection: Path, time: float) -> bool:
    """Drop the later entries, and one that a crash cut short. Return whether any are left."""
    text = collection.read_bytes()
    entries = [entry for entry in ENTRY.finditer(text) if float(entry[1]) <= time]
    if entries:
        partial = collection.with_suffix(".partial")
        partial.write_bytes(text[: entries[-1].end()] + FOOTER)
        os.replace(partial, collection)
    return bool(entries)


def cut_back(sizes: dict[Path, int]) -> None:
    """Give collections their earlier sizes, which takes no room on the disk."""
    for path, size in sizes.items():
        with suppress(OSError), path.open("r+b") as file:
            file.truncate(size)
            file.seek(size - len(FOOTER))
            file.write(FOOTER)


def move(source: Path, target: Path) -> None:
    """Put the series in one directory in the place of that in another. Any other file stays."""
    new = {path: target / path.relative_to(source) for path in _files(source)}
    older = set(_files(target)) - set(new.values())
    for path in new.values():  # what may fail comes before anything is lost
        path.parent.mkdir(exist_ok=True)
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
        if not os.access(path.parent, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(path.parent))
    for path, place in new.items():
        os.replace(path, place)
    for path in older:
        path.unlink()


def _files(directory: Path) -> list[Path]:
    """The pieces of each collection, and then the collection."""
    files = []
    for collection in found_in(directory):
        piece = re.compile(rf"{collection.stem}(_\d+)+\.p?vtu")
        folder = collection.with_suffix("")
        files += [path for path in folder.glob("*") if piece.fullmatch(path.name) and path.is_file()]
        files.append(collection)
    return files
