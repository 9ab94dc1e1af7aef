"""A parser for Gmsh's formats 2.2 and 4.1, text and binary.

Firedrake's own reader keeps neither the physical names nor the second-order nodes, and an error in it cannot be
explained on every rank.
"""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_control.errors import ProblemError


class ElementType(NamedTuple):
    name: str
    dimension: int
    vertices: int
    # For each further node, the vertices at whose mean it would lie in a straight element.
    midpoints: tuple[tuple[int, ...], ...] = ()

    @property
    def nodes(self) -> int:
        return self.vertices + len(self.midpoints)


QUADRILATERAL_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
ELEMENT_TYPES = {
    15: ElementType("points", 0, 1),
    1: ElementType("lines", 1, 2),
    8: ElementType("second-order lines", 1, 2, ((0, 1),)),
    2: ElementType("triangles", 2, 3),
    9: ElementType("second-order triangles", 2, 3, ((0, 1), (1, 2), (2, 0))),
    3: ElementType("quadrilaterals", 2, 4),
    16: ElementType("8-node quadrilaterals", 2, 4, QUADRILATERAL_EDGES),
    10: ElementType("9-node quadrilaterals", 2, 4, (*QUADRILATERAL_EDGES, (0, 1, 2, 3))),
    4: ElementType("tetrahedra", 3, 4),
    11: ElementType("second-order tetrahedra", 3, 4, ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1))),
}


class Block(NamedTuple):
    """Elements of one type, a row each. An element in several physical groups is listed once for each."""

    type: ElementType
    nodes: np.ndarray
    groups: np.ndarray  # 0 where it is in none


class MshFile(NamedTuple):
    points: np.ndarray  # x, y and z of each node; `Block.nodes` indexes its rows
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and physical tag


def parse(content: bytes) -> MshFile:
    """Parse a file's bytes. A ProblemError's message continues the words "The mesh file X"."""
    try:
        sections = _sections(content)
        version, binary, size_bytes = sections["MeshFormat"].split()[:3]
        if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
            raise ProblemError(f"has Gmsh's format {version.decode()}. Save it in format 4.1 or 2.2.")
        if "PartitionedEntities" in sections:
            raise ProblemError("is partitioned. Save it in one piece: it is distributed as it is read.")
        for name in ("Nodes", "Elements"):
            if name not in sections:
                raise ProblemError(
                    f"has no ${name} section. It is truncated, or was saved before it was meshed: "
                    "mesh it in Gmsh and save it again."
                )
        byte_order = None
        if int(binary):
            byte_order = ">" if b"\0\0\0\1" in sections["MeshFormat"] else "<"
        if version == b"4.1":
            tags, points, blocks = _version_4(sections, byte_order, f"u{int(size_bytes)}")
        else:
            tags, points, blocks = _version_2(sections, byte_order)
        if not np.isfinite(points).all():
            raise ValueError("a coordinate is not finite")
        order = np.argsort(tags)
        blocks = [Block(kind, _positions(tags[order], nodes), groups) for kind, nodes, groups in blocks]
        return MshFile(points[order], blocks, _names(sections.get("PhysicalNames", b"")))
    except ProblemError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise ProblemError(f"is damaged ({error}). Save it again from Gmsh.") from error


def _sections(content: bytes) -> dict[str, bytes]:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if not content.strip():
        raise ProblemError("is empty. Save the mesh again from Gmsh.")
    if not content.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        raise ProblemError(
            "is not a Gmsh mesh: it does not begin with $MeshFormat. "
            "To mesh a geometry, run `gmsh -3 NAME.geo` and read the NAME.msh that it writes."
        )
    sections = {}
    position = 0
    header = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r|\Z)")
    while found := header.search(content, position):
        name, footer = found[1].decode(), b"$End" + found[1]
        end = content.find(footer, found.end())
        if end < 0:
            raise ProblemError(f"is truncated: it ends inside its ${name} section. Copy or save it again.")
        sections[name] = content[found.end() : end]
        position = end + len(footer)
    return sections


def _names(section: bytes) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252")  # a geometry typed in a Western Windows editor
    return {(int(dim), int(tag)): name for dim, tag, name in re.findall(r'(\d+)\s+(\d+)\s+"([^"]*)"', text)}


def _positions(sorted_tags: np.ndarray, tags: np.ndarray) -> np.ndarray:
    if not np.isin(tags, sorted_tags).all():
        raise ValueError("an element has a node that is not listed")
    return np.searchsorted(sorted_tags, tags)


def _element_type(code: int) -> ElementType:
    if code not in ELEMENT_TYPES:
        raise ProblemError(
            f"has elements of Gmsh's type {code}. "
            "Mesh it with triangles, quadrilaterals or tetrahedra, of first or second order."
        )
    return ELEMENT_TYPES[code]


class _Numbers:
    """The numbers of a section, in order. `byte_order` is None for text."""

    def __init__(self, section: bytes, byte_order: str | None) -> None:
        self.section, self.byte_order, self.position = section, byte_order, 0
        self.text = np.array(section.split() if byte_order is None else [], dtype=float)

    def take(self, dtype: str, count: int) -> np.ndarray:
        step = 1 if self.byte_order is None else np.dtype(dtype).itemsize
        available = len(self.text if self.byte_order is None else self.section) - self.position
        if not 0 <= int(count) * step <= available:
            raise ValueError("a section holds fewer numbers than it announces")
        if self.byte_order is None:
            values = self.text[self.position : self.position + count]
        else:
            values = np.frombuffer(self.section, self.byte_order + dtype, count, self.position)
        self.position += count * step
        return values.astype(float if dtype == "f8" else np.int64)


def _version_4(
    sections: dict[str, bytes], byte_order: str | None, size: str
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    groups = {}
    if "Entities" in sections:
        numbers = _Numbers(sections["Entities"], byte_order)
        for dimension, count in enumerate(numbers.take(size, 4)):
            for _ in range(count):
                (entity,) = numbers.take("i4", 1)
                numbers.take("f8", 6 if dimension else 3)  # its bounding box
                # The sign is an orientation.
                groups[dimension, entity] = abs(numbers.take("i4", *numbers.take(size, 1)))
                if dimension:
                    numbers.take("i4", *numbers.take(size, 1))  # its boundary

    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    numbers = _Numbers(sections["Nodes"], byte_order)
    for _ in range(numbers.take(size, 4)[0]):
        dimension, _, parametric = numbers.take("i4", 3)
        count = numbers.take(size, 1).item()
        width = 3 + dimension * parametric
        tags.append(numbers.take(size, count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])

    blocks = []
    numbers = _Numbers(sections["Elements"], byte_order)
    for _ in range(numbers.take(size, 4)[0]):
        dimension, entity, code = numbers.take("i4", 3)
        count = numbers.take(size, 1).item()
        kind = _element_type(code)
        nodes = numbers.take(size, count * (1 + kind.nodes)).reshape(count, 1 + kind.nodes)[:, 1:]
        for group in list(groups.get((dimension, entity), [])) or [0]:
            blocks.append(Block(kind, nodes, np.full(count, group)))
    return np.concatenate(tags), np.concatenate(points), blocks


def _version_2(sections: dict[str, bytes], byte_order: str | None) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    # Each section begins with a count, which is text even in a binary file.
    if byte_order is None:
        numbers = _Numbers(sections["Nodes"], None)
        table = numbers.take("f8", 4 * numbers.take("i4", 1)[0]).reshape(-1, 4)
        tags, points = table[:, 0].astype(int), table[:, 1:]
        count, *words = sections["Elements"].split()
        integers = np.array(words, dtype=int)
    else:
        count, data = sections["Nodes"].split(b"\n", 1)
        records = np.frombuffer(data, [("tag", byte_order + "i4"), ("point", byte_order + "f8", 3)], int(count))
        tags, points = records["tag"].astype(int), records["point"].astype(float)
        count, data = sections["Elements"].split(b"\n", 1)
        integers = np.frombuffer(data, byte_order + "i4", len(data) // 4).astype(int)
    blocks = list(_version_2_blocks(integers, binary=byte_order is not None))
    if sum(len(block.nodes) for block in blocks) != int(count):
        raise ValueError("the number of elements is not the one announced")
    return tags, points, blocks


def _version_2_blocks(integers: np.ndarray, binary: bool) -> Iterator[Block]:
    """Split the elements into runs of records that have one layout.

    A text record is: number, type, number of labels, the labels, the nodes. A binary one is: type, number of
    elements, number of labels, and then number, labels and nodes for each. The first label is the physical tag.
    """
    while len(integers):
        if binary:
            code, count, labels = integers[:3]
            layout = slice(0, 3)
        else:
            (_, code, labels), count = integers[:3], 1
            layout = slice(1, 3)
        kind = _element_type(code)
        width = 3 + count * (binary + labels + kind.nodes)
        if labels < 0 or not 3 < width <= len(integers):
            raise ValueError("an element is incomplete")
        records = integers[: len(integers) // width * width].reshape(-1, width)
        alike = (records[:, layout] == records[0, layout]).all(axis=1)
        run = len(records) if alike.all() else int(alike.argmin())
        elements = records[:run, 3:].reshape(run * count, -1)
        groups = abs(elements[:, int(binary)]) if labels else np.zeros(len(elements), int)
        yield Block(kind, elements[:, -kind.nodes :], groups)
        integers = integers[run * width :]
