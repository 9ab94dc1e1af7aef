"""Multigrid's levels, for the KKT matrix or for an operator on the state, and the one builder of PETSc's PCMG."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg.parallel import largest, product
from fem_control.linalg.scaling import name_fields

SEPARATE = "pollution-removing"  # the interpolation in which no field takes another's values


def chain(finest: Linearisation) -> list[Linearisation]:
    """A linearisation and those below it, the coarsest first."""
    if finest.below is None:
        return [finest]
    return [*chain(finest.below.linearisation), finest]


def paired_block(linearisation: Linearisation, entries: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
    """The square block of some entries, with each state's equation in its row."""
    layout = linearisation.layout
    rows = layout.partner[entries]
    return name_fields(linearisation.block(rows, entries, reuse), layout.group[entries], layout.group[rows])


def state_operator(linearisation: Linearisation, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
    """A, the derivative of the state equation by the state."""
    return paired_block(linearisation, linearisation.layout.where(Role.STATE), reuse)


def interpolation(fine: Linearisation, role: Role) -> PETSc.Mat:
    """Of the unknowns of one role, from the level below."""
    assert fine.below is not None
    transfer, coarse = fine.below
    columns = (level.layout.columns(level.layout.where(role)) for level in (fine, coarse))
    return transfer.matrices(SEPARATE)[0].createSubMatrix(*columns)


def mismatch(fine: Linearisation) -> float:
    """How far the state operator below is from the Galerkin product, at the worst node, as a multiple of its diagonal.

    It is large where the coarser mesh misses a region with a far larger coefficient.
    """
    assert fine.below is not None
    transfer, coarse = fine.below
    layout = coarse.layout
    P, R = transfer.matrices(SEPARATE)
    diagonal = abs(coarse.matrix.getDiagonal().array_r)
    states = layout.where(Role.STATE)
    states = states[diagonal[states] > 0]
    scales = diagonal[states] ** -0.5
    v = np.zeros(layout.size)
    v[states] = scales * np.random.default_rng(layout.comm.rank).uniform(-1, 1, len(states))
    galerkin = product(R, product(fine.matrix, product(P, v)), transpose=True)
    difference = galerkin - product(coarse.matrix, v)
    return largest(scales * abs(difference[layout.row[layout.partner[states]]]), layout.comm)


def _state_equations(level: Linearisation) -> PETSc.IS:
    states: np.ndarray = level.layout.where(Role.STATE)
    return level.layout.rows(level.layout.partner[states])


@dataclass(frozen=True)
class Hierarchy:
    """The ``operators``, the coarsest first. ``transfers[i]`` leads up to level i + 1: P, and the restriction's Rᵀ."""

    operators: list[PETSc.Mat]
    transfers: list[tuple[PETSc.Mat, PETSc.Mat]]

    @classmethod
    def whole(cls, finest: Linearisation, kind: str) -> Hierarchy:
        """For the KKT matrices, with one ``kind`` of interpolation."""
        levels = chain(finest)
        transfers = [level.below.transfer.matrices(kind) for level in levels if level.below]
        return cls([level.matrix for level in levels], transfers)

    @classmethod
    def on_states(cls, finest: Linearisation, operators: list[PETSc.Mat], galerkin: bool = False) -> Hierarchy:
        """For operators from the state to its equations. If ``galerkin``, the restriction is Pᵀ."""
        transfers = []
        for level in chain(finest)[-len(operators) :][1:]:
            assert level.below is not None
            transfer, coarse = level.below
            P = R = interpolation(level, Role.STATE)
            if not galerkin:
                _, of_equations = transfer.matrices(SEPARATE)
                R = of_equations.createSubMatrix(_state_equations(level), _state_equations(coarse))
            transfers.append((P, R))
        return cls(operators, transfers)

    def transposed(self, operators: list[PETSc.Mat]) -> Hierarchy:
        """For the transposes of the operators."""
        return Hierarchy(operators, [(R, P) for P, R in self.transfers])

    def install(self, pc: PETSc.PC) -> list[PETSc.KSP]:
        """Make a preconditioner multigrid on these levels, before it reads its options. Return the levels' solvers."""
        pc.setType("mg")
        pc.setMGLevels(len(self.operators))
        for i, (P, R) in enumerate(self.transfers, 1):
            pc.setMGInterpolation(i, P)
            pc.setMGRestriction(i, R)
        solvers = [pc.getMGSmoother(i) for i in range(len(self.operators))]
        for solver, operator in zip(solvers, self.operators, strict=True):
            solver.setOperators(operator)
        return solvers
