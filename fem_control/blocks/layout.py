"""The unknowns of one diagonal block, numbered as those of a steady problem are."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.protocols import Role
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import first_index


class BlockLayout(Entries):
    """The protocol ``NodalLayout``, for some ascending ``entries`` of a ``numbering``, with paired rows.

    An entry whose partner is not among them is its own partner, as a state is in a simulation.
    """

    paired = True

    def __init__(self, numbering: Numbering, entries: np.ndarray) -> None:
        self._numbering = numbering
        self._entries = entries
        self.comm = numbering.comm
        self.mesh = numbering.mesh
        self.fields = numbering.fields
        self.size = len(entries)
        self.start = first_index(self.size, self.comm)
        self.global_size = self.comm.allreduce(self.size)
        self.role = numbering.role[entries]
        self.group = numbering.group[entries]

        own = np.arange(self.size, dtype=Int)
        place = np.full(numbering.size + 1, -1, dtype=Int)
        place[entries] = own
        self.index = {field: place[index] for field, index in numbering.index.items()}
        partner = place[numbering.partner[entries]]
        self.partner = np.where(partner < 0, own, partner)
        self.row = self.partner
        node = numbering.node[entries]
        self.slot = own - np.searchsorted(node, node).astype(Int)

    @property
    def weights(self) -> np.ndarray:
        return self._numbering.weights[self._entries]

    @property
    def is_global(self) -> np.ndarray:
        return self._numbering.is_global[self._entries]

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)

    def having(self, *roles: Role) -> list[Field]:
        return self._numbering.having(*roles)

    def gather(self, values: Mapping[Field, np.ndarray]) -> np.ndarray:
        return self._numbering.gather(values)[self._entries]

    def global_columns(self, field: Field) -> np.ndarray:
        index = self.index[field]
        return np.where(index < 0, -1, index + self.start).astype(Int)
