"""Interpolation and restriction between the unknowns of two levels.

A multiplier jumps where an ``EquationBC`` takes over from the interior equation, for the two are different things.

- ``standard`` interpolates across the jump.
- ``pollution-removing`` interpolates each equation's multiplier by itself: equation 6 of Prudencio and Cai.
- ``extended`` also gives the interior multipliers the wall values that the wall's multiplier stands for.

The restriction is the transpose of the interpolation.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.system import SteadySystem
from fem_control.levels.coarsening import CoarseModel
from fem_control.levels.transfer import MeshTransfer
from fem_control.linalg.parallel import anywhere, fetch, from_rows
from fem_control.problem import nodes
from fem_control.problem.aliases import Space

KINDS = ("standard", "pollution-removing", "extended")
DEPENDENT = 1e-8  # of the largest singular value: with less, the equations at a wall node repeat each other

Component = tuple[Field, int]
Triplets = tuple[np.ndarray, ...]  # values, rows and global columns


class Coupling(NamedTuple):
    """The fine ``target`` gets the interpolant of the coarse ``source``, times ``weights`` at the coarse nodes."""

    target: Component
    source: Component
    weights: np.ndarray | None = None


class Built(NamedTuple):
    """The interpolations of the unknowns and of the equations, for two layouts."""

    layouts: tuple[Numbering, Numbering]
    matrices: tuple[PETSc.Mat, PETSc.Mat]


class SystemTransfer:
    """The protocol ``Transfer``, between a steady system and the same on a coarser mesh."""

    def __init__(self, coarse: SteadySystem, fine: SteadySystem) -> None:
        assert isinstance(coarse.model, CoarseModel)
        self.coarse = coarse
        self.fine = fine
        self.model = coarse.model
        self.meshes = coarse.model.transfer
        self._built: dict[str, Built] = {}

    def matrices(self, kind: str) -> tuple[PETSc.Mat, PETSc.Mat]:
        if not self.fine.model.walls():  # the kinds are then all the same
            kind = "standard"
        layouts = (self.coarse.layout, self.fine.layout)
        if kind not in self._built or self._built[kind].layouts != layouts:
            self._built[kind] = Built(layouts, _build(self.coarse, self.fine, self.meshes, kind))
        return self._built[kind].matrices

    def _down(self, values: np.ndarray, operation: Callable[[Space, np.ndarray], np.ndarray]) -> np.ndarray:
        """Field by field. A degree of freedom that has no entry counts as zero."""
        layout = self.fine.layout
        padded = np.append(values, 0)
        coarse = {
            self.model.of[field]: operation(field.space, padded[layout.index[field]])
            for field in layout.fields
            if field.role != Role.ADJOINT and field in self.model.of
        }
        return self.coarse.layout.gather(coarse)

    def coarse_mask(self, mask: np.ndarray) -> np.ndarray:
        return (self._down(mask, self.meshes.inject_mask) > 0) & (self.coarse.layout.role == Role.CONTROL)

    def coarse_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        """Pᵀ D P, lumped."""
        coarse = self._down(diagonal, self.meshes.restrict)
        return np.where(self.coarse.layout.role == Role.CONSTRAINT, coarse, np.maximum(coarse, 0))

    def inject(self, z: np.ndarray) -> np.ndarray:
        """The coarse point that stands for a fine one."""
        self.fine.load(z)
        self.model.inject()
        self.coarse.layout.tie()
        return self.coarse.layout.gather()


def _couplings(coarse: SteadySystem, fields: list[Field], kind: str) -> list[Coupling]:
    """Each component of the ``fields`` with itself, and those between multipliers that this kind adds."""
    found = [Coupling((field, k), (field, k)) for field in fields for k in range(field.width)]
    if kind == "extended":
        found += _wall_values(coarse)
    elif kind == "standard":
        for target, source in itertools.permutations(coarse.model.having(Role.ADJOINT), 2):
            if target.state is source.state:
                found += [Coupling((target, k), (source, k)) for k in range(source.width)]
    return found


def _build(coarse: SteadySystem, fine: SteadySystem, transfer: MeshTransfer, kind: str) -> tuple[PETSc.Mat, PETSc.Mat]:
    finer_field = dict(zip(coarse.layout.index, fine.layout.index, strict=False))
    couplings = _couplings(coarse, list(finer_field), kind)

    def triplets(coupling: Coupling) -> Triplets:
        target, k = coupling.target
        source, m = coupling.source
        field = finer_field[target]
        rows = np.where(fine.layout.leads.get(field, True), fine.layout.index[field], -1)[k :: field.width]
        P = sp.csr_array(np.ones((len(rows), 1))) if field.real else transfer.interpolation(field.space).rows
        i = np.repeat(rows, np.diff(P.indptr))
        j = fetch(coarse.layout.global_columns(source)[m :: source.width], P.indices, fine.comm)
        values = P.data
        if coupling.weights is not None:
            values = values * fetch(coupling.weights, P.indices, fine.comm)
        kept = np.flatnonzero((i >= 0) & (j >= 0) & (values != 0))
        return values[kept], i[kept], j[kept]

    def entries(tests: bool) -> Triplets:
        """In a simulation the multipliers stand for the ``tests``, and the other fields for the unknowns."""
        chosen = [
            each for each in couplings if fine.traits.optimising or tests == (each.target[0].role == Role.ADJOINT)
        ]
        return tuple(map(np.concatenate, zip(*map(triplets, chosen), strict=True)))

    def matrix(values: np.ndarray, i: np.ndarray, j: np.ndarray) -> PETSc.Mat:
        shape = fine.layout.size, coarse.layout.global_size
        return from_rows(sp.csr_array((values, (i, j)), shape=shape), coarse.layout.size, fine.comm)

    unknowns = entries(tests=False)
    P = matrix(*unknowns)
    # Where each state and its multiplier are free at the same nodes, to pair the rows changes nothing.
    if fine.traits.optimising and all(_is_self_paired(system) for system in (coarse, fine)):
        return P, P
    values, i, j = unknowns if fine.traits.optimising else entries(tests=True)
    rows = coarse.layout.start + coarse.layout.row
    return P, matrix(values, fine.layout.row[i], fetch(rows, j, fine.comm))


def _is_self_paired(system: SteadySystem) -> bool:
    layout = system.layout
    alone = np.isin(layout.role, (Role.STATE, Role.ADJOINT)) & (layout.partner == np.arange(layout.size))
    model = system.model
    return not anywhere(alone.any() or model.links or model.walls() or model.nullspace, system.comm)


def _wall_values(system: SteadySystem) -> Iterator[Coupling]:
    """For each wall multiplier μ, the value g μ that each interior multiplier seems to have on the wall.

    The interior adjoint equations feel μ through the wall's equation, whose row is b. They would feel a wall value
    through the row a of the interior equation that the wall has displaced. So g solves Σ g a = b at each wall node,
    with the rows summed over the interior unknowns of each component.
    """
    model = system.model
    interior = {field.state: field for field in model.having(Role.ADJOINT) if field not in model.walls()}
    for wall in model.walls():
        if wall.real or not anywhere((~wall.fixed).any(), system.comm):
            continue
        peers = [
            (field, k)
            for field in interior.values()
            for k in range(field.width)
            if not field.real and nodes.scalar_element(field.space) == nodes.scalar_element(wall.space)
        ]
        at = np.flatnonzero(~wall.fixed.reshape(-1, wall.width).all(axis=1))
        displaced = np.stack([field.fixed[k :: field.width][at] for field, k in peers], axis=1)
        equations = dict.fromkeys([wall, *(field for field, _ in peers)])
        sums = {field: _row_sums(system, field, peers)[at] for field in equations}
        a = np.stack([sums[field][:, k] for field, k in peers], axis=2) * displaced[:, None, :] * displaced[:, :, None]
        scale = np.abs(a).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        inverse = np.linalg.pinv(a / scale, rcond=DEPENDENT) / scale.swapaxes(1, 2)
        for m in range(wall.width):
            g = np.einsum("nfc,nc->nf", inverse, sums[wall][:, m] * displaced) * displaced
            for peer, column in zip(peers, g.T, strict=True):
                weights = np.zeros(wall.size // wall.width)
                weights[at] = column
                yield Coupling(peer, (wall, m), weights)


def _row_sums(system: SteadySystem, adjoint: Field, peers: list[Component]) -> np.ndarray:
    """By node, component and peer: the rows of an equation, summed where the peer's interior equation holds."""
    sums = np.zeros((adjoint.size, len(peers)))
    for block in system.lagrangian.blocks:
        mine = {c: peer for c, peer in enumerate(peers) if block.column.field is peer[0].state}
        if block.row.field is adjoint and mine:
            masks = [~field.fixed & (np.arange(field.size) % field.width == k) for field, k in mine.values()]
            sums[:, list(mine)] += np.transpose(block.times(*(mask.astype(float) for mask in masks)))
    return sums.reshape(-1, adjoint.width, len(peers))
