"""Firedrake meshes from Gmsh files, with their curved geometry and their physical names."""

import os
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from firedrake import (
    COMM_WORLD,
    Function,
    HierarchyBase,
    Mesh,
    MeshGeometry,
    PETSc,
    SpatialCoordinate,
    VectorFunctionSpace,
    prolong,
)
from firedrake.mesh import plex_from_cell_list
from firedrake.mg.utils import get_level
from mpi4py import MPI
from pyadjoint import stop_annotating
from scipy.spatial import KDTree

from fem_control.errors import ProblemError
from fem_control.io import msh
from fem_control.io.root import on_root
from fem_control.linalg.parallel import index_set
from fem_control.problem.uniform import mesh_hierarchy

NAMES = "fem_control_physical_names"


class Markers(dict[str, int]):
    """The integer tag of each physical name."""

    def __missing__(self, name: str) -> NoReturn:
        if not self:
            raise ProblemError(
                f"The mesh has no physical names, so none is {name!r}. Name the physical groups in "
                "Gmsh and read the file with read_mesh, or use the integer tags."
            )
        raise ProblemError(f"The mesh has no physical group {name!r}. Use one of: {', '.join(map(repr, self))}.")


def markers(mesh: MeshGeometry) -> Markers:
    """Map the physical names of a mesh from `read_mesh`, or of any level of its hierarchy, to their tags.

    Use the tags wherever Firedrake takes a marker, as in `ds(markers(mesh)["outlet"])`.
    """
    hierarchy, _ = get_level(mesh)
    coarsest = mesh if hierarchy is None else hierarchy[0]
    return Markers(coarsest.topology_dm.getAttr(NAMES) or {})


def read_mesh(path: str | os.PathLike[str], *, refinements: int = 0, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Read a Gmsh file of triangles, quadrilaterals or tetrahedra, of first or second order.

    With `refinements`, return the finest mesh of a hierarchy whose levels all have the file's geometry, curved
    cells included. Only rank 0 opens the file. A file that cannot be used raises ProblemError on every rank.
    """
    if not isinstance(refinements, Integral) or refinements < 0:
        raise ProblemError(f"refinements is {refinements!r}. Give a whole number, 0 or more.")
    try:
        grid = on_root(comm, lambda: _grid(msh.parse(_read(Path(path)))))
        plex = _plex(grid, comm)
    except ProblemError as error:
        raise ProblemError(f"The mesh file '{path}' {error}") from None
    names, straight_nodes, shifts = comm.bcast(grid and (grid.names, grid.straight_nodes, grid.shifts))

    with stop_annotating():
        mesh = Mesh(plex, comm=comm)
        mesh.topology_dm.setAttr(NAMES, names)
        if len(shifts):
            return _curved(mesh, straight_nodes, shifts, refinements)
        return mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh


class _Grid(NamedTuple):
    """A mesh of straight cells, and the shifts that curve it."""

    vertices: np.ndarray
    cells: np.ndarray
    cell_groups: dict[int, np.ndarray]  # cell numbers, by tag
    facet_groups: dict[int, np.ndarray]  # each facet's vertices, by tag; -1 for a vertex of no cell
    names: dict[str, int]
    straight_nodes: np.ndarray  # where the second-order nodes that move lie in the straight cells
    shifts: np.ndarray


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise ProblemError(f"does not exist. Check the path: the working directory is '{Path.cwd()}'.") from None
    except OSError as error:
        raise ProblemError(f"cannot be read: {error.strerror}. Give the path of a readable .msh file.") from None


def _grid(file: msh.MshFile) -> _Grid:
    blocks = [block for block in file.blocks if len(block.nodes)]
    dimension = max((block.type.dimension for block in blocks), default=0)
    if dimension < 2:
        raise ProblemError(
            "has no triangles, quadrilaterals or tetrahedra. Mesh it in two or three dimensions, and "
            "add a Physical Surface or Volume: once there is a physical group, Gmsh saves only those."
        )
    kind, nodes, groups = _join([block for block in blocks if block.type.dimension == dimension])
    if dimension == 2 and abs(file.points[nodes, 2]).max() > 1e-10 * abs(file.points[nodes]).max():
        raise ProblemError(
            "has no tetrahedra, and does not lie in the plane z = 0. For a solid, mesh it in three "
            "dimensions and add a Physical Volume. For a flat mesh, move it into that plane."
        )
    points = file.points[:, :dimension]

    # A cell of several groups is listed several times.
    corners = np.sort(nodes[:, : kind.vertices])
    if (np.diff(corners) == 0).any():
        raise ProblemError("has a cell with the same vertex twice. Mesh it again.")
    _, first, cell_of_row = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    nodes = nodes[first]
    cell_groups = {int(tag): np.unique(cell_of_row.ravel()[groups == tag]) for tag in np.unique(groups) if tag}

    used = np.unique(corners)
    vertex_of_node = np.full(len(points), -1)
    vertex_of_node[used] = np.arange(len(used))
    facet_groups = {}
    if facet_blocks := [block for block in blocks if block.type.dimension == dimension - 1]:
        facet, facet_nodes, groups = _join(facet_blocks)
        facets = vertex_of_node[facet_nodes[:, : facet.vertices]]
        facet_groups = {int(tag): facets[groups == tag] for tag in np.unique(groups) if tag}

    names: dict[str, int] = {}
    for (group_dimension, tag), name in file.names.items():
        if group_dimension >= dimension - 1 and names.setdefault(name, tag) != tag:
            raise ProblemError(f"gives the name {name!r} to two physical groups. Rename one of them.")

    cells = vertex_of_node[nodes[:, : kind.vertices]]
    return _Grid(points[used], cells, cell_groups, facet_groups, names, *_curvature(kind, points[nodes]))


def _join(blocks: list[msh.Block]) -> msh.Block:
    kinds, nodes, groups = zip(*blocks, strict=True)
    if len(set(kinds)) > 1:
        mixture = " and ".join(sorted({kind.name for kind in kinds}))
        raise ProblemError(f"mixes {mixture}. Mesh it with one kind of cell.")
    return msh.Block(kinds[0], np.concatenate(nodes), np.concatenate(groups))


def _curvature(kind: msh.ElementType, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the straight positions and the shifts of the nodes that move. `cells` is indexed by cell, node, axis."""
    if not kind.midpoints:
        return np.empty(0), np.empty(0)
    straight = np.stack([cells[:, list(ends)].mean(axis=1) for ends in kind.midpoints], axis=1)
    shifts = cells[:, kind.vertices :] - straight
    if kind.midpoints == msh.QUADRILATERAL_EDGES:
        # An 8-node quadrilateral is the 9-node one with this centre.
        straight = np.hstack([straight, straight.mean(axis=1, keepdims=True)])
        shifts = np.hstack([shifts, shifts.sum(axis=1, keepdims=True) / 2])
    # Gmsh's nodes on straight edges are off by its own tolerances.
    moved = abs(shifts).max(axis=2) > 1e-8 * np.ptp(cells, axis=1).max(axis=1, keepdims=True)
    return straight[moved], shifts[moved]


def _plex(grid: _Grid | None, comm: MPI.Comm) -> PETSc.DMPlex:
    """Build the labelled DMPlex, all of it on rank 0. The other ranks have no `grid`."""
    dimension = comm.bcast(grid and grid.vertices.shape[1])
    plex = plex_from_cell_list(dimension, grid and grid.cells, grid and grid.vertices, comm)
    plex.createLabel("Cell Sets")
    plex.createLabel("Face Sets")

    def mark(label: str, tag: int, points: np.ndarray) -> None:
        plex.getLabel(label).setStratumIS(tag, index_set(points))

    def mark_groups() -> None:
        assert grid is not None
        first_vertex, _ = plex.getDepthStratum(0)
        for tag, cells in grid.cell_groups.items():
            mark("Cell Sets", tag, cells)
        for tag, facets in grid.facet_groups.items():
            found = [plex.getFullJoin(facet) for facet in (facets + first_vertex).tolist()] if facets.min() >= 0 else []
            points = np.concatenate([[], *found])
            if len(points) != len(facets) or points.min() < first_vertex:
                raise ProblemError(
                    f"has elements in physical group {tag} that are not facets of its cells. Put the "
                    "whole domain in a physical group, and embed any inner curve or surface in it."
                )
            mark("Face Sets", tag, np.unique(points))

    on_root(comm, mark_groups)
    return plex


def _curved(mesh: MeshGeometry, straight_nodes: np.ndarray, shifts: np.ndarray, refinements: int) -> MeshGeometry:
    coordinates = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
    # Firedrake has distributed and renumbered the nodes, so recognise them by where they are.
    nodes = coordinates.dat.data
    distance, nearest = KDTree(straight_nodes).query(nodes, distance_upper_bound=1e-12 * abs(straight_nodes).max())
    moved = np.isfinite(distance)
    nodes[moved] += shifts[nearest[moved]]
    if not refinements:
        return Mesh(coordinates)

    # A hierarchy has straight cells. Prolonging the quadratic map gives each level the same curved domain.
    straight = mesh_hierarchy(mesh, refinements)
    levels = [coordinates]
    for fine in straight[1:]:
        levels.append(prolong(levels[-1], Function(VectorFunctionSpace(fine, "CG", 2))))
    curved = [Mesh(level) for level in levels]
    return HierarchyBase(curved, nested=True, fine_to_coarse_points=straight.fine_to_coarse_points)[-1]
