"""The vector of unknowns: one entry for each free degree of freedom, node by node.

A fixed degree of freedom has no entry. A Dirichlet control shares its entries with the state's trace, which
eliminates the condition. The equations come in the same order, or *paired*: each state equation faces its state
unknown and each adjoint equation its multiplier, so that the diagonal holds the state operator and not zeros.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import anywhere, first_index
from fem_control.problem import nodes


class Numbering(Entries):
    """The protocol ``NodalLayout``.

    :arg fields: the fields to number.
    :arg fixed: for each of them, the degrees of freedom that get no entry.
    :arg roles: degrees of freedom whose role is not their field's.

    ``index[field]`` holds the local entry of each degree of freedom, or -1. ``role``, ``node`` and ``slot`` hold
    each entry's role, node, and place in its node.
    """

    def __init__(
        self,
        model: Model,
        fields: list[Field],
        fixed: Mapping[Field, np.ndarray],
        roles: list[tuple[Field, np.ndarray, Role]],
        paired: bool,
    ) -> None:
        self.comm, self.mesh, self.fields, self._model = model.comm, model.mesh, fields, model
        self._ties = _ties(model, fixed)
        self._weights: tuple[Any, np.ndarray] = None, np.zeros(0)
        self.leads = {field: ~fixed[field] for field in fields}
        for follower, dofs, _, _ in self._ties:
            self.leads[follower][dofs] = False

        self.node_of = _order_nodes(fields)
        self.node_count = sum(len(order) for order in {id(o): o for o in self.node_of.values()}.values())
        counts = np.zeros(self.node_count, dtype=PETSc.IntType)
        slots = {}
        for field in fields:
            leads, at = self.leads[field].reshape(-1, field.width), self.node_of[field]
            slots[field] = counts[at, None] + np.cumsum(leads, axis=1, dtype=PETSc.IntType) - 1
            counts[at] = slots[field][:, -1] + 1
        starts = np.cumsum(counts, dtype=PETSc.IntType) - counts
        self.size = int(counts.sum())
        self.start, self.global_size = first_index(self.size, self.comm), self.comm.allreduce(self.size)
        self.node = np.repeat(np.arange(self.node_count, dtype=PETSc.IntType), counts)
        self.slot = np.arange(self.size, dtype=PETSc.IntType) - starts[self.node]
        self.index = {
            field: np.where(self.leads[field], (starts[self.node_of[field], None] + slots[field]).ravel(), -1)
            for field in fields
        }
        self.role = np.zeros(self.size, dtype=np.int8)
        self.group = np.zeros(self.size, dtype=np.int16)
        for number, field in enumerate(fields):
            entries = self.index[field][self.leads[field]]
            self.role[entries], self.group[entries] = field.role, number
        for follower, dofs, leader, sources in self._ties:
            self.index[follower][dofs] = self.index[leader][sources]
        for field, dofs, role in roles:
            self.role[self.index[field][dofs]] = role

        self.partner = np.arange(self.size, dtype=PETSc.IntType)
        for field in model.having(Role.ADJOINT):
            assert field.state is not None
            if field not in self.index:  # a simulation: the multipliers only name the equations
                self.index[field] = np.where(field.fixed, -1, self.index[field.state])
            else:
                both = (self.index[field] >= 0) & (self.index[field.state] >= 0)
                adjoint, state = self.index[field][both], self.index[field.state][both]
                kept = (self.role[adjoint] == Role.ADJOINT) & (self.role[state] == Role.STATE)
                self.partner[adjoint[kept]], self.partner[state[kept]] = state[kept], adjoint[kept]
        # ``row[i]`` is the place of the derivative by unknown i. It is its own inverse.
        self.paired, self.row = paired, self.partner if paired else np.arange(self.size, dtype=PETSc.IntType)
        self._free = {field: np.flatnonzero(index >= 0).astype(PETSc.IntType) for field, index in self.index.items()}
        self._entries = {field: self.index[field][free] for field, free in self._free.items()}

    def tie(self) -> None:
        """Copy values across the links: a fixed value to the control, else the control's to the state."""
        for follower, dofs, leader, sources in self._ties:
            follower.set(leader.values[sources], dofs)

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)

    def having(self, *roles: Role) -> list[Field]:
        return [field for field in self.fields if field.role in roles]

    @property
    def weights(self) -> np.ndarray:
        masses = self._model.masses
        if self._weights[0] is not masses:  # the mesh has moved
            self._weights = masses, self.gather({field: masses.of(field) for field in self.fields})
        return self._weights[1]

    def gather(self, values: Mapping[Field, np.ndarray] | None = None) -> np.ndarray:
        """The entries for the fields' values, or for other values on their degrees of freedom."""
        z = np.zeros(self.size)
        for field in self.fields:
            if values is None or field in values:
                z[self._entries[field]] = (field.values if values is None else values[field])[self._free[field]]
        return z

    def scatter(self, z: np.ndarray) -> None:
        for field in self.fields:
            field.set(z[self._entries[field]], self._free[field])

    def add(self, out: np.ndarray, field: Field, values: np.ndarray) -> None:
        np.add.at(out, self._entries[field], values[self._free[field]])

    def global_columns(self, field: Field) -> np.ndarray:
        return np.where(self.index[field] < 0, -1, self.index[field] + self.start).astype(PETSc.IntType)

    def local_rows(self, field: Field) -> np.ndarray:
        return np.append(self.row, -1).astype(PETSc.IntType)[self.index[field]]

    @cached_property
    def is_global(self) -> np.ndarray:
        """The entries that belong to no point of the mesh."""
        return self.gather({field: np.ones(field.size) for field in self.fields if field.real}) > 0


def _ties(model: Model, fixed: Mapping[Field, np.ndarray]) -> list[tuple[Field, np.ndarray, Field, np.ndarray]]:
    """(follower, its dofs, leader, its dofs), where a leader speaks for all that the links join to it."""
    linked = [f for f in model.fields if any(f in (link.state, link.control) for link in model.links)]
    if not linked:
        return []
    offsets = dict(zip(linked, np.cumsum([0] + [field.size for field in linked]), strict=False))
    size = sum(field.size for field in linked)
    left, right = (
        np.concatenate(side)
        for side in zip(
            *(
                (
                    offsets[link.state] + np.flatnonzero(link.nodes) * link.state.width + link.state_component,
                    offsets[link.control] + np.flatnonzero(link.nodes) * link.control.width + link.control_component,
                )
                for link in model.links
            ),
            strict=True,
        )
    )
    # The least label leads: a fixed state, then a fixed control, a free control, a free state.
    rank = np.concatenate([np.where(fixed[f], *((0, 3) if f.role == Role.STATE else (1, 2))) for f in linked])
    label = rank * size + np.arange(size)
    while (label[left] != label[right]).any():
        least = np.minimum(label[left], label[right])
        np.minimum.at(label, left, least)
        np.minimum.at(label, right, least)
    members = np.union1d(left, right)
    members = members[label[members] % max(size, 1) != members]
    leaders = label[members] % max(size, 1)
    ties = []
    for follower in linked:
        for leader in linked:
            dofs, sources = members - offsets[follower], leaders - offsets[leader]
            chosen = (dofs >= 0) & (dofs < follower.size) & (sources >= 0) & (sources < leader.size)
            if anywhere(chosen.any(), model.comm):
                ties.append((follower, dofs[chosen], leader, sources[chosen]))
    return ties


def _order_nodes(fields: list[Field]) -> dict[Field, np.ndarray]:
    """Number the nodes of all fields together, cell by cell. Fields of one scalar element share their nodes."""

    def kind(field: Field) -> Any:
        return field if field.real else nodes.kind(field.space)

    samples = list({kind(field): field for field in fields}.values())
    counts = [field.size // field.width for field in samples]
    order = np.arange(sum(counts), dtype=PETSc.IntType)
    if sum(not field.real for field in samples) > 1 and not samples[0].space.mesh().extruded:
        cells = [
            np.full(n, np.inf) if f.real else nodes.home_cells(f.space)[0] for f, n in zip(samples, counts, strict=True)
        ]
        order[np.argsort(np.concatenate(cells), kind="stable")] = order.copy()
    pieces = dict(zip(map(kind, samples), np.split(order, np.cumsum(counts)[:-1]), strict=True))
    return {field: pieces[kind(field)] for field in fields}
