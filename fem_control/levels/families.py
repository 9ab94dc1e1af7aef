"""The unknowns that are coarsened together, and their coarser spaces.

- The state's fields share their aggregates, and each multiplier takes its state's interpolation.
- A pressure is aggregated from the first level on, and so stays a level coarser than the velocity, as inf-sup asks.
- A control whose regularisation holds derivatives has aggregates of its own. The other controls need none.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake import FunctionSpace
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, NodalLayout, Role
from fem_control.levels.aggregation import Coarser, aggregates, from_vertices, rotations
from fem_control.levels.transfer import NOISE, Interpolation
from fem_control.linalg.parallel import anywhere, fetch, from_rows, to_rows, total, transposed
from fem_control.problem import nodes

Modes = Sequence[Mapping[Any, np.ndarray]]  # each with the values of the state's fields
# State unknowns on the coarsest level, by dimension. To factor it takes about as long as to derive the forms.
COARSEST = {1: 3000, 2: 3000, 3: 1000}
# Σ Rᵢⱼ / Σ |Rᵢⱼ| is over 0.3 for the mass matrices of low degrees, and falls like h² for a form with derivatives.
MASS_LIKE = 0.1


class Family(NamedTuple):
    """Some ascending ``entries`` of the finest level, and their ever coarser ``spaces``."""

    entries: np.ndarray
    role: Role
    spaces: list[Coarser]


def of_states(jacobian: Linearisation, modes: Modes, prefix: str) -> list[Family]:
    """One for the fields whose equations have a diagonal, and one for each of the others."""
    layout, comm = jacobian.layout, jacobian.layout.comm
    assert isinstance(layout, NodalLayout)
    free = (layout.role == Role.STATE) & ~layout.is_global
    if jacobian.traits.optimising:
        free &= layout.partner != np.arange(layout.size)
    entries = np.flatnonzero(free)
    A = jacobian.block(layout.partner[entries], entries)
    diagonal, group = A.getDiagonal().array_r.copy(), layout.group[entries]
    present = [f for f in layout.having(Role.STATE) if anywhere((group == layout.fields.index(f)).any(), comm)]
    traces = {field: total(diagonal[group == layout.fields.index(field)], comm) for field in present}
    fields = [field for field in present if traces[field]]
    if not fields:
        return []
    numbers = [layout.fields.index(field) for field in fields]
    if len(present) > 1:
        chosen = np.isin(group, numbers)
        entries, diagonal, group = entries[chosen], diagonal[chosen], group[chosen]
        A = _without_couplings(jacobian.block(layout.partner[entries], entries), group)
    # Each field's equation has a sign and a unit of its own.
    scales = A.createVecLeft()
    for field, number in zip(fields, numbers, strict=True):
        scales.array[group == number] = total(group == number, comm) / traces[field]
    A.diagonalScale(scales)
    limit = COARSEST[jacobian.traits.dimension]
    spaces = _state_spaces(layout, fields, entries, A, modes, len(fields) == len(present), prefix, limit)
    families = [Family(entries, Role.STATE, spaces)]
    for field in present:
        if field not in fields:
            own = np.flatnonzero(free & (layout.group == layout.fields.index(field)))
            families.append(_pressure(jacobian, own, entries, diagonal, prefix))
    depth = min(len(family.spaces) for family in families)  # the velocity must not go on without the pressure
    return [family._replace(spaces=family.spaces[:depth]) for family in families]


def _without_couplings(matrix: PETSc.Mat, group: np.ndarray) -> PETSc.Mat:
    rows, comm = to_rows(matrix), matrix.comm.tompi4py()
    rows.data *= np.repeat(group, np.diff(rows.indptr)) == fetch(group, rows.indices, comm)
    rows.eliminate_zeros()
    return from_rows(rows, len(group), comm)


def _state_spaces(
    layout: NodalLayout,
    fields: list[Any],
    entries: np.ndarray,
    A: PETSc.Mat,
    given: Modes,
    solid: bool,
    prefix: str,
    limit: int,
) -> list[Coarser]:
    """``A`` is the operator on the ``entries``. In a ``solid``, unlike a flow, a vector field may rotate at no cost."""
    comm, width, space = layout.comm, sum(field.width for field in fields), fields[0].space
    linear = FunctionSpace(layout.mesh, "CG", 1)
    cellwise = all(len(nodes.cell_nodes(field.space).T) == 1 for field in fields)
    lowest = cellwise or all(nodes.kind(field.space) == nodes.kind(linear) for field in fields)
    parameters = {"pc_gamg_coarse_eq_limit": limit}
    if lowest and width == 1 and not given:
        return aggregates(A, 1, [], prefix, parameters)

    # GAMG wants the same unknowns at each node. So all fields go to one set of nodes, with gaps where they are fixed.
    base = space if cellwise else linear
    count, place = base.node_set.size, np.full(layout.size + 1, -1)
    place[entries] = np.arange(len(entries))
    free, triplets, first = np.zeros((count, width), dtype=bool), [], 0
    modes = [np.zeros((count, width)) for _ in given]
    guessed = [np.tile(unit, (count, 1)) for unit in np.eye(width)]
    for field in fields:
        P: Interpolation = from_vertices(field.space, base)
        for k in range(field.width):
            rows = place[layout.index[field][k :: field.width]]
            free[:, first + k] = P.average((rows < 0).astype(float)) < 1 - NOISE
            i, j = np.repeat(rows, np.diff(P.rows.indptr)), P.rows.indices
            kept = (i >= 0) & fetch(free[:, first + k], j, comm)
            triplets.append((P.rows.data[kept], i[kept], j[kept] * width + first + k))
            for mode, known in zip(modes, given, strict=True):
                mode[:, first + k] = P.inject(known[field][k :: field.width])
        if solid and field.space.value_shape == (layout.mesh.geometric_dimension,):
            x = nodes.coordinates(base)
            assert x is not None
            gaps = (0, 0), (first, width - first - field.width)
            guessed += [np.pad(rotation, gaps) for rotation in rotations(x, comm)]
        first += field.width
    values, i, j = map(np.concatenate, zip(*triplets, strict=True))
    T = from_rows(sp.csr_array((values, (i, j)), shape=(len(entries), comm.allreduce(free.size))), free.size, comm)
    spaces = aggregates(A.ptap(T), width, [mode * free for mode in modes or guessed], prefix, parameters)
    if lowest and spaces:
        return [spaces[0]._replace(matrix=T.matMult(spaces[0].matrix)), *spaces[1:]]
    return [Coarser(T, width), *spaces]


def _pressure(
    jacobian: Linearisation, entries: np.ndarray, velocities: np.ndarray, diagonal: np.ndarray, prefix: str
) -> Family:
    """By the aggregates of B diag(F)⁻¹ Bᵀ, which is a Laplacian with a wide stencil."""
    B = jacobian.block(jacobian.layout.partner[entries], velocities)
    scales = B.createVecRight()
    scales.array[:] = _inverse(np.sqrt(abs(diagonal)))
    B.diagonalScale(R=scales)
    parameters = {"pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0, "pc_gamg_coarse_eq_limit": 20}
    return Family(entries, Role.STATE, aggregates(B.matMult(transposed(B)), 1, [], prefix, parameters))


def of_controls(jacobian: Linearisation, prefix: str) -> tuple[list[Family], np.ndarray]:
    """Those with aggregates of their own; and the entries of the others, whose Hessian is like a mass matrix."""
    layout, comm = jacobian.layout, jacobian.layout.comm
    assert isinstance(layout, NodalLayout)
    families, plain = [], np.zeros(layout.size, dtype=bool)
    for field in layout.having(Role.CONTROL):
        chosen = (layout.group == layout.fields.index(field)) & (layout.role == Role.CONTROL)
        if field.real or not anywhere(chosen.any(), comm):
            continue
        entries = np.flatnonzero(chosen)
        R = jacobian.block(entries, entries)
        rows = to_rows(R)
        if total(rows.data, comm) >= MASS_LIKE * total(abs(rows.data), comm):
            plain |= chosen
            continue
        component = np.zeros(layout.size + 1, dtype=np.int16)
        component[layout.index[field]] = np.arange(field.size) % field.width
        R = _without_couplings(R, component[entries])
        families.append(Family(entries, Role.CONTROL, aggregates(R, 1, [], prefix, {"pc_gamg_coarse_eq_limit": 50})))
    return families, np.flatnonzero(plain)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
