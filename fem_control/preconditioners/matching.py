"""The matching approximation of the Schur complement (Pearson and Wathen, theorem 4.1)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Role
from fem_control.kkt.system import System
from fem_control.levels.coarsening import CoarseModel
from fem_control.linalg import factorisation
from fem_control.linalg.options import at_least, defaults
from fem_control.linalg.parallel import anywhere, fetch, first_index, from_rows, total
from fem_control.problem import nodes

REDUCTION = 0.1  # of the error, by the cycles that stand for one solve with L
# By dimension: if a cycle leaves more of the error than this, a factorisation is cheaper.
SLOWEST = {1: 0.7, 2: 0.7, 3: 0.9}

# Incomplete factorisation follows the wind whichever way it blows, and has an exact transpose.
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_sub_pc_type": "ilu"}
SOLVERS: dict[str, dict[str, Any]] = {
    "lu": factorisation.LU,
    "mg": SMOOTHER | {f"mg_coarse_{key}": value for key, value in factorisation.LU.items()},
    "gamg": SMOOTHER | {"pc_gamg_coarse_eq_limit": 500},
}


class Matching:
    """Ŝ⁻¹ = L⁻ᵀ M L⁻¹ with L = K + M/√β, for S = K M⁻¹ Kᵀ + M/β. ``factor`` says what L is in general.

    ``-pc_type mg|gamg|lu``: the solver of L. By default it is ``mg`` on a hierarchy and ``gamg`` without one, and
    ``lu`` takes over if their cycle does not converge. Other options reach that PC, such as ``-mg_levels_ksp_max_it``.
    ``-ksp_max_it <n>``: the cycles in each solve (enough, by a measurement, to leave a tenth of the error).
    """

    def __init__(self, system: System, prefix: str) -> None:
        self.system, self.prefix = system, prefix
        states, options = system.numbering.where(Role.STATE), PETSc.Options(prefix)
        self.M, self.L = system.submatrix(states, states), factor(system)
        self.x, self.y = self.L.createVecs()
        given = options.getString("pc_type", "")
        if given == "mg" and system.coarser is None:
            raise ProblemError(
                f"{prefix}pc_type mg needs a mesh from a MeshHierarchy, and the option "
                "multilevel_operators. Use gamg on other meshes."
            )
        norm, rate = self._create(given or ("gamg" if system.coarser is None else "mg"))
        if not given and not rate < SLOWEST[system.model.mesh.topological_dimension]:
            self.ksp.destroy()
            norm, rate = self._create("lu")
        # With a cycle that diverges, the norm that the outer iteration measures would mean nothing.
        self.works = rate < 1
        needed = 1 + math.ceil(math.log(REDUCTION / norm, rate)) if norm > REDUCTION and 0 < rate < 1 else 1
        self.ksp.setTolerances(max_it=at_least(options, "ksp_max_it", 1, min(needed, 50)))

    def _create(self, kind: str) -> tuple[float, float]:
        """Set the solver of L up, and return the shares of the error that the first cycle and each later one leave."""
        ksp = self.ksp = PETSc.KSP().create(self.system.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(self.L)
        if kind == "mg":
            self._add_levels(ksp.pc)
        # A fixed number of stationary steps is a linear operator, as MINRES and CG require.
        fixed = {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_rtol": 0, "ksp_atol": 0, "pc_type": kind}
        if kind in ("mg", "gamg"):  # without overlap, the wind piles the error up between the ranks
            fixed["mg_levels_pc_type"] = "asm" if self.system.comm.size > 1 else "bjacobi"
        with defaults(self.prefix, fixed | SOLVERS.get(kind, {})):
            ksp.setFromOptions()
            if not factorisation.set_up(ksp):
                return math.inf, math.inf
            # With a wind, the norm of the error's propagator E can be far above its spectral radius.
            norm = self._growth([False, True, False, True])
            return norm, norm if norm <= REDUCTION else self._growth([False] * 4)

    def _add_levels(self, pc: PETSc.PC) -> None:
        """Each level has its own forms, and so the stabilisation that its own cells need."""
        systems = [self.system]
        while systems[0].coarser is not None:
            systems.insert(0, systems[0].coarser)
        pc.setType("mg")
        pc.setMGLevels(len(systems))
        for i, system in enumerate(systems):
            pc.getMGSmoother(i).setOperators(self.L if system is self.system else factor(system))
            if i:
                pc.setMGInterpolation(i, _interpolation(systems[i - 1], system))

    def _growth(self, transposes: list[bool]) -> float:
        """The last step's growth in a power iteration with E = I - cycle·L, or with its transpose."""
        error, pc, growth = self.L.createVecRight(), self.ksp.pc, 0.0
        error.array[:] = np.random.default_rng(self.system.comm.rank).uniform(size=error.getLocalSize())
        error.normalize()
        for transpose in transposes:
            first, second = (pc.applyTranspose, self.L.multTranspose) if transpose else (self.L.mult, pc.apply)
            first(error, self.x)
            second(self.x, self.y)
            error.axpy(-1.0, self.y)
            growth = error.norm()
            if not 1e-6 < growth < math.inf:
                break
            error.scale(1 / growth)
        return growth

    def solve(self, r: np.ndarray) -> np.ndarray:
        self.x.array[:] = r
        self.ksp.solve(self.x, self.y)
        self.M.mult(self.y, self.x)
        self.ksp.solveTranspose(self.x, self.y)
        return self.y.array_r


def factor(system: System) -> PETSc.Mat:
    """L = K + N, with N M⁻¹ Nᵀ ≈ B R⁻¹ Bᵀ. M and R are J's Hessians, and K and B the equation's derivatives.

    If every state node has one control, N is B with its columns scaled by (Mᵢᵢ/Rᵢᵢ)^½, which is 1/√β. Otherwise it is
    M, scaled so that the diagonals match. N takes the sign of K.
    """
    numbering, comm = system.numbering, system.comm
    states = numbering.where(Role.STATE)
    L = system.submatrix(numbering.partner[states], states)
    sign = math.copysign(1, total(np.sign(L.getDiagonal().array_r), comm))
    m, scale = _curvatures(system, states), L.createVecRight()
    controls = collocated_controls(system)
    if controls is not None:
        N = system.submatrix(numbering.partner[states], controls)
        scale.array[:] = sign * np.sign(N.getDiagonal().array_r) * np.sqrt(m / _curvatures(system, controls))
        N.diagonalScale(R=scale)
    else:
        controls = numbering.where(Role.CONTROL)
        B = system.submatrix(numbering.partner[states], controls)
        pointers, columns, values = B.getValuesCSR()
        squares = values**2 / fetch(_curvatures(system, controls), columns, comm)
        diagonal = np.bincount(np.repeat(np.arange(len(states)), np.diff(pointers)), squares, len(states))
        N = system.submatrix(states, states)
        scale.array[:] = (diagonal / m) ** 0.25
        N.diagonalScale(scale, scale)
        N.scale(sign)
    L.axpy(1.0, N, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    N.destroy()
    return L


def collocated_controls(system: System) -> np.ndarray | None:
    """The entries of the control at the state's nodes, if the two have one space and the control has them all."""
    (state,), controls = system.model.having(Role.STATE), system.model.having(Role.CONTROL)
    if (
        len(controls) > 1
        or controls[0].width > 1
        or (nodes.scalar_element(controls[0].space) != nodes.scalar_element(state.space))
    ):
        return None
    entries = system.numbering.index[controls[0]][_state_dofs(system)]
    return None if anywhere((entries < 0).any(), system.comm) else entries


def _curvatures(system: System, entries: np.ndarray) -> np.ndarray:
    """The diagonal of the Hessian at these entries. A coarse level may miss an objective that the fine one has."""
    if system.numbering.paired:
        diagonal = system.submatrix(entries, entries).getDiagonal().array_r
    else:
        diagonal = system.matrix.getDiagonal().array_r[entries]
    return np.where(diagonal > 0, diagonal, np.inf)


def _state_dofs(system: System) -> np.ndarray:
    """The state's free degrees of freedom, in the order of their entries."""
    index = system.numbering.index[system.model.having(Role.STATE)[0]]
    free = np.flatnonzero(index >= 0)
    return free[np.argsort(index[free], kind="stable")]


def _interpolation(coarse: System, fine: System) -> PETSc.Mat:
    assert isinstance(coarse.model, CoarseModel)
    (state,), dofs = fine.model.having(Role.STATE), _state_dofs(coarse)
    number = np.full(coarse.model.of[state].size, -1)
    number[dofs] = first_index(len(dofs), fine.comm) + np.arange(len(dofs))
    P = coarse.model.transfer.interpolation(state.space).rows[_state_dofs(fine)].tocoo()
    columns = fetch(number, P.col, fine.comm)
    free, shape = columns >= 0, (P.shape[0], fine.comm.allreduce(len(dofs)))
    return from_rows(sp.csr_array((P.data[free], (P.row[free], columns[free])), shape=shape), len(dofs), fine.comm)
