"""Interpolation and restriction between the unknowns of two levels.

A multiplier jumps where an ``EquationBC`` takes over from the interior equation, for the two are different things.

- ``standard`` interpolates across the jump.
- ``pollution-removing`` interpolates each equation's multiplier by itself: equation 6 of Prudencio and Cai.
- ``extended`` also gives the interior multipliers the wall values that the wall's multiplier stands for.

The restriction is the transpose of the interpolation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.system import SteadySystem
from fem_control.levels.coarsening import CoarseModel
from fem_control.levels.transfer import MeshTransfer
from fem_control.linalg.parallel import anywhere, fetch, from_rows
from fem_control.problem import nodes

KINDS = ("standard", "pollution-removing", "extended")
Component = tuple[Field, int]


class SystemTransfer:
    """The protocol ``Transfer``, between a steady system and the same on a coarser mesh."""

    def __init__(self, coarse: SteadySystem, fine: SteadySystem) -> None:
        assert isinstance(coarse.model, CoarseModel)
        self.coarse, self.fine, self.model, self.meshes = coarse, fine, coarse.model, coarse.model.transfer
        self._built: dict[str, tuple[Any, ...]] = {}

    def matrices(self, kind: str) -> tuple[PETSc.Mat, PETSc.Mat]:
        kind, layouts = kind if self.fine.model.walls() else KINDS[0], (self.coarse.layout, self.fine.layout)
        if self._built.get(kind, ())[:2] != layouts:
            self._built[kind] = *layouts, *_build(self.coarse, self.fine, self.meshes, kind)
        return self._built[kind][2:]

    def _down(
        self, values: np.ndarray, operation: Callable[[Any, np.ndarray], np.ndarray], fixed: Any = 0
    ) -> np.ndarray:
        """Field by field. ``fixed`` stands for the degrees of freedom that have no entry."""
        padded, index = np.append(values, fixed), self.fine.layout.index
        chosen = [field for field in self.fine.layout.fields if field.role != Role.ADJOINT and field in self.model.of]
        return self.coarse.layout.gather({self.model.of[f]: operation(f.space, padded[index[f]]) for f in chosen})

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


def _build(coarse: SteadySystem, fine: SteadySystem, transfer: MeshTransfer, kind: str) -> tuple[PETSc.Mat, PETSc.Mat]:
    pairs = dict(zip(coarse.layout.index, fine.layout.index, strict=False))
    couplings: list[tuple[Component, Component, np.ndarray | None]] = [
        ((field, k), (field, k), None) for field in pairs for k in range(field.width)
    ]
    adjoints = coarse.model.having(Role.ADJOINT)
    if kind == "standard":
        couplings += [
            ((target, k), (source, k), None)
            for target in adjoints
            for source in adjoints
            if target is not source and target.state is source.state
            for k in range(source.width)
        ]
    elif kind == "extended":
        couplings += _wall_values(coarse)

    def entries(tests: bool) -> tuple[np.ndarray, ...]:
        found = []
        for (target, k), (source, m), weights in couplings:
            if fine.traits.optimising or tests == (target.role == Role.ADJOINT):
                field = pairs[target]
                rows = np.where(fine.layout.leads.get(field, True), fine.layout.index[field], -1)[k :: field.width]
                P = sp.csr_array(np.ones((len(rows), 1))) if field.real else transfer.interpolation(field.space).rows
                i = np.repeat(rows, np.diff(P.indptr))
                j = fetch(coarse.layout.global_columns(source)[m :: source.width], P.indices, fine.comm)
                values = P.data if weights is None else P.data * fetch(weights, P.indices, fine.comm)
                kept = np.flatnonzero(((i | j) >= 0) & (values != 0))
                found.append((values[kept], i[kept], j[kept]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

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
    return not anywhere(
        alone.any() or system.model.links or system.model.walls() or system.model.nullspace, system.comm
    )


def _wall_values(system: SteadySystem) -> Iterator[tuple[Component, Component, np.ndarray]]:
    """For each wall multiplier μ, the value g μ that each interior multiplier seems to have on the wall.

    The interior adjoint equations feel μ through the wall's equation, whose row is b. They would feel a wall value
    through the row a of the interior equation that the wall has displaced. So g solves Σ g a = b at each wall node,
    with the rows summed over the interior unknowns of each component.
    """
    model, comm = system.model, system.comm
    interior = {field.state: field for field in model.having(Role.ADJOINT) if field not in model.walls()}
    for wall in model.walls():
        if wall.real or not anywhere((~wall.fixed).any(), comm):
            continue
        peers = [
            (field, k)
            for field in interior.values()
            for k in range(field.width)
            if not field.real and nodes.scalar_element(field.space) == nodes.scalar_element(wall.space)
        ]
        at = np.flatnonzero(~wall.fixed.reshape(-1, wall.width).all(axis=1))
        displaced = np.stack([field.fixed[k :: field.width][at] for field, k in peers], axis=1)
        sums = {field: _row_sums(system, field, peers)[at] for field in dict.fromkeys([wall, *(f for f, _ in peers)])}
        a = np.stack([sums[field][:, k] for field, k in peers], axis=2) * displaced[:, None, :] * displaced[:, :, None]
        scale = np.abs(a).max(axis=1, keepdims=True, initial=1e-300)
        inverse = np.linalg.pinv(a / scale, rcond=1e-8) / scale.swapaxes(1, 2)
        for m in range(wall.width):
            g = np.einsum("nfc,nc->nf", inverse, sums[wall][:, m] * displaced) * displaced
            for peer, column in zip(peers, g.T, strict=True):
                weights = np.zeros(wall.size // wall.width)
                weights[at] = column
                yield peer, (wall, m), weights


def _row_sums(system: SteadySystem, adjoint: Field, peers: list[Component]) -> np.ndarray:
    """By node, component and peer: the rows of an equation, summed where the peer's interior equation holds."""
    sums = np.zeros((adjoint.size, len(peers)))
    for block in system.lagrangian.blocks:
        mine = {c: peer for c, peer in enumerate(peers) if block.column.field is peer[0].state}
        if block.row.field is adjoint and mine:
            masks = [~field.fixed & (np.arange(field.size) % field.width == k) for field, k in mine.values()]
            sums[:, list(mine)] += np.transpose(block.times(*(mask.astype(float) for mask in masks)))
    return sums.reshape(-1, adjoint.width, len(peers))
