"""The sections of a Gmsh file, and the numbers in them, as text or in binary.

A ProblemError's message continues the words "The mesh file X". A ValueError's says what is damaged.
"""

from __future__ import annotations

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fem_control.errors import ProblemError

OTHER_FILES = {
    (b"\x1f\x8b", b"PK\3\4", b"BZh", b"\xfd7zXZ"): "is compressed. Unpack it first.",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"$\0", b"\0$"): "is in UTF-16. Save it in UTF-8.",
    (b"$NOD",): "has Gmsh's format 1. Save it in format 4.1 or 2.2.",
    (b"version https://git-lfs",): "is a pointer of Git LFS. Fetch the mesh with `git lfs pull`.",
    (b"(0 ", b"(1 ", b"(2 "): "is a mesh for Fluent, which uses the same suffix. Export it in Gmsh's format.",
}
HEADER = re.compile(rb"(?<![^\s])\$(\w+)[ \t]*(?:\r*\n|\r|\Z)")
LARGEST_EXACT = 2**53  # of the whole numbers that a float holds


class Sections:
    """``sections[name]`` lists the bodies of those with that name: the format allows several."""

    def __init__(self, content: bytes) -> None:
        self._bodies = _split(content.removeprefix(codecs.BOM_UTF8))
        self._order = ""  # of the bytes, which text lacks
        self._converted = False  # whether a binary file has had its line ends changed
        header = self["MeshFormat"][0]
        try:
            version, binary, size = map(float, header.split()[:3])
        except ValueError:
            raise self.damaged(_fault("MeshFormat", header.split()[:3])) from None
        if not (2 <= version < 3 or version == 4.1):
            raise ProblemError(f"has Gmsh's format {version:g}. Save it in format 4.1 or 2.2.")
        if binary:
            self._order = ">" if b"\0\0\0\1" in header else "<"
            self._converted = b"\r" in header
            if size not in (4, 8) or header.count(b"\0") != 3:
                raise self.damaged("$MeshFormat calls it binary, but gives no size of a number or no byte order")
        self.version = version
        self.size = int(size) if binary else 8

    def __getitem__(self, name: str) -> list[bytes]:
        return self._bodies[name]

    def numbers(self, name: str) -> Iterator[Numbers]:
        """Those of each section with that name. The caller must take them all."""
        for body in self[name]:
            numbers = Numbers(name, body, self._order)
            yield numbers
            numbers.finish()

    def damaged(self, how: str) -> ProblemError:
        if self._converted:
            how = "it is binary, and its line ends were converted as if it were text"
        return ProblemError(f"is damaged ({how}). Save it again from Gmsh.")


def _split(content: bytes) -> dict[str, list[bytes]]:
    """As in Gmsh, what stands between the sections is ignored."""
    if not content.strip():
        raise ProblemError("is empty. Save the mesh again from Gmsh.")
    for starts, cause in OTHER_FILES.items():
        if content.startswith(starts):
            raise ProblemError(cause)
    if not any(found[1] == b"MeshFormat" for found in HEADER.finditer(content)):
        raise ProblemError(
            "is not a Gmsh mesh: it has no line $MeshFormat. "
            "To mesh a geometry, run `gmsh -3 NAME.geo` and read the NAME.msh that it writes."
        )
    bodies = defaultdict(list)
    position = 0
    while found := HEADER.search(content, position):
        name = found[1].decode()
        footer = b"$End" + found[1]
        end = content.find(footer, found.end())
        if name.startswith("End") or (end < 0 and HEADER.search(content, found.end())):
            lost = name.removeprefix("End") if name.startswith("End") else f"End{name}"
            raise ProblemError(f"is damaged (it lacks the line ${lost}). Save it again from Gmsh.")
        if end < 0:
            raise ProblemError(f"is truncated: it ends inside its ${name} section. Copy or save it again.")
        bodies[name].append(content[found.end() : end])
        position = end + len(footer)
    bodies["MeshFormat"].append(b"")  # in case it stood inside another section
    return bodies


def _fault(name: str, words: list[bytes]) -> str:
    for word in words:
        try:
            float(_without_fortran(word))
        except ValueError:
            hint = ": it was written with decimal commas" if re.fullmatch(rb"-?\d+,\d+(e.\d+)?", word) else ""
            return f"${name} has {word[:40].decode(errors='replace')!r} in place of a number{hint}"
    return f"${name} holds too few numbers"


def _without_fortran(text: bytes) -> bytes:
    """It writes 1.0D+00."""
    return text.translate(bytes.maketrans(b"Dd", b"ee"))


class Numbers:
    """Those of one section, in order. The types are NumPy's: "f8" gives floats, and the others whole numbers."""

    def __init__(self, name: str, body: bytes, byte_order: str) -> None:
        self.binary = bool(byte_order)
        self._name = name
        self._body = body
        self._order = byte_order
        self._position = 0  # in bytes if it is binary, and else in numbers
        self._starts: list[int] = []  # of the records
        try:
            self._text = np.array([] if self.binary else _without_fortran(body).split(), dtype=float)
        except ValueError:
            raise ValueError(_fault(name, body.split())) from None

    @property
    def _left(self) -> int:
        return len(self._body if self.binary else self._text) - self._position

    def _advance(self, length: int) -> int:
        """Move on, and return the position before."""
        if not 0 <= length <= self._left:
            raise ValueError(f"${self._name} holds fewer numbers than it announces")
        self._position += length
        return self._position - length

    def _convert(self, values: np.ndarray, dtype: str) -> np.ndarray:
        if dtype == "f8":
            return values.astype(float)
        if not self.binary:
            wrong = values[(values != values.round()) | (abs(values) > LARGEST_EXACT)]
            if len(wrong):
                raise ValueError(f"${self._name} has {wrong[0]:g} in place of a whole number")
        return values.astype(np.int64)

    def take(self, dtype: str, count: int) -> np.ndarray:
        if self.binary:
            start = self._advance(int(count) * int(dtype[1]))
            return self._convert(np.frombuffer(self._body, self._order + dtype, count, start), dtype)
        start = self._advance(int(count))
        return self._convert(self._text[start : self._position], dtype)

    def one(self, dtype: str) -> int:
        return int(self.take(dtype, 1)[0])

    def count(self) -> int:
        """The line with which a section of format 2 begins. It is text even in a binary file."""
        if not self.binary:
            return self.one("i4")
        self._position = self._body.index(b"\n") + 1
        return int(self._body[: self._position])

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """For each type and width, those columns of a table."""
        if self.binary:
            record = np.dtype([("", self._order + dtype, (width,)) for dtype, width in columns])
            records = np.frombuffer(self._body, record, rows, self._advance(rows * record.itemsize))
            parts = [records[name] for name in record.names or ()]
        else:
            *ends, width = np.cumsum([width for _, width in columns]).tolist()
            parts = np.hsplit(self.take("f8", rows * width).reshape(rows, width), ends)
        return [self._convert(part, dtype) for part, (dtype, _) in zip(parts, columns, strict=True)]

    def rest(self) -> np.ndarray:
        """As whole numbers."""
        return self.take("i4", self._left // 4 if self.binary else self._left)

    def record(self, *back: int) -> None:
        """Note that a record starts here, or that records started so many numbers ago."""
        self._starts += [self._position - each for each in back or [0]]

    def finish(self) -> None:
        """Refuse a section that has not been read to its end, record by record."""
        left_over = self._body[self._position :].strip() if self.binary else self._left
        if left_over:
            raise ValueError(f"${self._name} holds more numbers than it announces")
        if self._starts and not self.binary:
            # After a lost number the rest may make sense by chance, but its records then start inside lines.
            lines = np.cumsum([0, *(len(line.split()) for line in self._body.splitlines())])
            astray = np.setdiff1d(self._starts, lines)
            if len(lines) > len(self._starts) and len(astray):
                line = np.searchsorted(lines, astray[0])
                raise ValueError(f"a number is missing or left over, near line {line} of ${self._name}")
