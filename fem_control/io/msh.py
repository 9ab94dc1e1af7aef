"""A parser for Gmsh's formats 2.2 and 4.1, text and binary.

Firedrake's own reader keeps neither the physical names nor the second-order nodes, and an error in it cannot be
explained on every rank.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_control.errors import ProblemError
from fem_control.io.sections import Numbers, Sections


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
REFUSED_TYPES = {
    "hexahedra": (5, 12, 17),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
    "elements of third or higher order": (*range(20, 34), *range(36, 67), 92, 93),
}
NO_GROUP = -1
NAME = re.compile(
    r'(?:(\d)\s+)?-?(\d+)\s*(?:"(.*)"|\s([^\s"][^"]*))'
)  # a dimension, a tag, and a quoted or a bare name


class Block(NamedTuple):
    """Elements of one type, a row each. An element in several physical groups is listed once for each."""

    type: ElementType
    nodes: np.ndarray
    groups: np.ndarray


class MshFile(NamedTuple):
    points: np.ndarray  # x, y and z of each node; `Block.nodes` indexes its rows
    blocks: list[Block]  # one for each type that occurs
    names: dict[tuple[int, int], str]  # by dimension and physical tag
    periodic: bool


Nodes = tuple[np.ndarray, np.ndarray]  # tags and points
Groups = dict[tuple[int, int], list[int]]  # the physical tags of each entity, by its dimension and its tag


def parse(content: bytes) -> MshFile:
    """Parse a file's bytes. A ProblemError's message continues the words "The mesh file X"."""
    sections = Sections(content)
    try:
        names = _names(sections)
        if sections["PartitionedEntities"] or any(name.startswith("_part{") for name in names.values()):
            raise ProblemError("is partitioned. Save it in one piece: it is distributed as it is read.")
        for name in ("Nodes", "Elements"):
            if not (sections[name] or sections[f"Parametric{name}"]):
                raise ProblemError(
                    f"has no ${name} section. It is truncated, or was saved before it was meshed: "
                    "mesh it in Gmsh and save it again."
                )
        nodes, blocks = _version_4(sections) if sections.version > 4 else _version_2(sections, names)
        tags, points = _distinct(nodes)
        blocks = [Block(kind, _positions(tags, rows), groups) for kind, rows, groups in _by_type(blocks)]
        periodic = any(section.strip(b"0\0 \t\r\n") for section in sections["Periodic"])
        return MshFile(points, blocks, names, periodic)
    except ProblemError:
        raise
    except (ValueError, LookupError, OverflowError) as error:
        raise sections.damaged(str(error)) from error


def _names(sections: Sections) -> dict[tuple[int, int], str]:
    names: dict[tuple[int, int], str] = {}
    for section in sections["PhysicalNames"]:
        count, *lines = [line.strip() for line in section.splitlines() if line.strip()] or [b"0"]
        if not count.isdigit() or int(count) != len(lines):
            raise ValueError("$PhysicalNames does not hold as many names as it announces")
        for line in lines:
            dimensions, tag, name = _name(line)
            for dimension in dimensions:
                if name and names.setdefault((dimension, tag), name) != name:
                    raise ValueError(f"the physical group {tag} has two names")
    return names


def _name(line: bytes) -> tuple[list[int], int, str]:
    """The dimensions that a line of $PhysicalNames may be for, its tag and its name."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        raise ProblemError(f"has a name that is not in UTF-8, in the line {line!r}. Save it so.") from None
    found = NAME.fullmatch(text)
    if not found:
        raise ValueError(f"$PhysicalNames has the line {text!r}, in place of a dimension, a tag and a name")
    dimension, tag, quoted, bare = found.groups()
    dimensions = [0, 1, 2, 3] if dimension is None else [int(dimension)]  # format 2.0 does not give it
    return dimensions, int(tag), bare or quoted


def _distinct(nodes: list[Nodes]) -> Nodes:
    """In the order of their tags. A file to which results were appended may list a node again."""
    tags = np.concatenate([np.empty(0, int), *(tags for tags, _ in nodes)])
    points = np.concatenate([np.empty((0, 3)), *(points for _, points in nodes)])
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not finite")
    distinct, first, row = np.unique(tags, return_index=True, return_inverse=True)
    clashes = tags[(points[first][row] != points).any(axis=1)]
    if len(clashes):
        raise ValueError(f"two nodes have the number {clashes[0]}")
    return distinct, points[first]


def _by_type(blocks: list[Block]) -> Iterator[Block]:
    alike = defaultdict(list)
    for block in blocks:
        if len(block.nodes):
            alike[block.type].append(block)
    for kind, parts in alike.items():
        nodes = np.concatenate([part.nodes for part in parts])
        groups = np.concatenate([part.groups for part in parts])
        yield Block(kind, nodes, groups)


def _positions(sorted_tags: np.ndarray, tags: np.ndarray) -> np.ndarray:
    absent = tags[~np.isin(tags, sorted_tags)]
    if len(absent):
        raise ValueError(f"an element has a node that is not listed, number {absent[0]}")
    return np.searchsorted(sorted_tags, tags)


def _element_type(code: int) -> ElementType:
    if code not in ELEMENT_TYPES:
        name = next((name for name, codes in REFUSED_TYPES.items() if code in codes), "elements")
        raise ProblemError(
            f"has {name}, of Gmsh's type {code}. "
            "Mesh it with triangles, quadrilaterals or tetrahedra, of first or second order."
        )
    return ELEMENT_TYPES[code]


def _version_4(sections: Sections) -> tuple[list[Nodes], list[Block]]:
    size = f"u{sections.size}"  # the type of a count, and of the number of a node
    groups: Groups = {}
    for numbers in sections.numbers("Entities"):
        groups |= _entities(numbers, size)
    nodes: list[Nodes] = []
    for numbers in sections.numbers("Nodes"):
        nodes += _nodes_by_entity(numbers, size)
    blocks: list[Block] = []
    for numbers in sections.numbers("Elements"):
        blocks += _elements_by_entity(numbers, size, groups)
    return nodes, blocks


def _entities(numbers: Numbers, size: str) -> Groups:
    groups = {}
    for dimension, count in enumerate(numbers.take(size, 4)):
        for _ in range(count):
            numbers.record()
            entity = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)  # its bounding box
            tags = numbers.take("i4", numbers.one(size))
            groups[dimension, entity] = abs(tags).tolist()  # the sign is an orientation
            if dimension:
                numbers.take("i4", numbers.one(size))  # its boundary
    return groups


def _nodes_by_entity(numbers: Numbers, size: str) -> Iterator[Nodes]:
    for _ in range(numbers.take(size, 4)[0]):
        numbers.record()
        dimension, _, parametric = numbers.take("i4", 3).tolist()
        count = numbers.one(size)
        width = 3 + dimension * parametric
        tags = numbers.take(size, count)
        table = numbers.take("f8", count * width).reshape(count, width)
        yield tags, table[:, :3]


def _elements_by_entity(numbers: Numbers, size: str, groups: Groups) -> Iterator[Block]:
    entities, missing, _, _ = numbers.take(size, 4).tolist()
    for _ in range(entities):
        numbers.record()
        dimension, entity, code = numbers.take("i4", 3).tolist()
        count = numbers.one(size)
        kind = _element_type(code)
        width = 1 + kind.nodes  # the element's own number comes first
        table = numbers.take(size, count * width).reshape(count, width)
        for tag in groups.get((dimension, entity)) or [NO_GROUP]:
            yield Block(kind, table[:, 1:], np.full(count, tag))
        missing -= count
    if missing > 0:
        raise ValueError("$Elements holds fewer elements than it announces")


def _version_2(sections: Sections, names: dict[tuple[int, int], str]) -> tuple[list[Nodes], list[Block]]:
    nodes = [_nodes(numbers) for numbers in sections.numbers("Nodes")]
    nodes += [_parametric_nodes(numbers) for numbers in sections.numbers("ParametricNodes")]
    blocks = [block for numbers in sections.numbers("Elements") for block in _elements(numbers)]
    for kind, _, groups in blocks:
        if (kind.dimension, 0) not in names:  # 0 stands for no group, unless it has a name
            groups[groups == 0] = NO_GROUP
    return nodes, blocks


def _nodes(numbers: Numbers) -> Nodes:
    tags, points = numbers.table(numbers.count(), ("i4", 1), ("f8", 3))
    return tags.ravel(), points


def _parametric_nodes(numbers: Numbers) -> Nodes:
    """Each is followed by its entity's dimension and tag, and by its parameters on a curve or a surface."""
    tags = []
    points = []
    for _ in range(numbers.count()):
        numbers.record()
        tags.append(numbers.one("i4"))
        points.append(numbers.take("f8", 3))
        numbers.take("f8", numbers.take("i4", 2)[0] % 3)
    return np.array(tags, dtype=int), np.reshape(points, (-1, 3))


def _elements(numbers: Numbers) -> Iterator[Block]:
    """The labels of an element are its physical tag, its entity, how many partitions it is in, and those."""
    count = numbers.count()
    integers = numbers.rest()
    codes, labels, starts = _records(integers, numbers.binary)
    numbers.record(*(len(integers) - starts + 3).tolist())
    if len(codes) != count:
        raise ValueError(f"$Elements holds {len(codes)} elements, and announces {count}")

    # Each file of a split mesh has the elements of one partition. A file that has them all is whole.
    partitioned = starts[labels > 3]
    partitions = integers[partitioned[integers[partitioned + 2] > 0] + 3]
    if len(np.unique(partitions[partitions > 0])) == 1:
        raise ProblemError(
            f"is one piece of a partitioned mesh: it has partition {partitions.max()} alone. "
            "Save the mesh in one file, without partitions: it is distributed as it is read."
        )
    for code in np.unique(codes):
        kind = ELEMENT_TYPES[code]
        rows = codes == code
        groups = np.where(labels[rows] > 0, abs(integers[starts[rows]]), NO_GROUP)
        first_nodes = starts[rows] + labels[rows]
        yield Block(kind, integers[first_nodes[:, None] + np.arange(kind.nodes)], groups)


def _records(integers: np.ndarray, binary: bool) -> np.ndarray:
    """Each element's type, how many labels it has, and where they start. Its nodes follow them.

    A text record is: number, type, number of labels, the labels, the nodes. A binary one is: type, number of
    elements, number of labels, and then number, labels and nodes for each.
    """
    values = memoryview(integers)  # type: ignore[arg-type]
    runs = []
    position = 0
    numbered = 1 if binary else 0  # whether an element's number stands before its labels
    while position + 3 < len(values):
        if binary:
            code, count, labels = values[position : position + 3]
        else:
            _, code, labels = values[position : position + 3]
            count = 1
        width = numbered + labels + _element_type(code).nodes
        if labels < 0 or count < 0:
            raise ValueError("an element has a negative number of labels")
        runs += [code, labels, position + 3 + numbered, count, width]
        position += 3 + count * width
    if position != len(values):
        raise ValueError("an element is incomplete")
    codes, labels_of, starts, counts, widths = np.array(runs, dtype=np.int64).reshape(-1, 5).T
    run = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
    return np.array([codes[run], labels_of[run], starts[run] + places * widths[run]])
