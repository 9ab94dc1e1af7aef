"""The matching approximation of the Schur complement (Pearson and Wathen, theorem 4.1)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.levels.hierarchy import Hierarchy, chain, state_operator
from fem_control.linalg import factorisation
from fem_control.linalg.options import at_least, defaults
from fem_control.linalg.parallel import anywhere, fetch, total
from fem_control.preconditioners.base import nodal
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

    def __init__(self, jacobian: Linearisation, prefix: str) -> None:
        self.jacobian, self.prefix = jacobian, prefix
        states, options = jacobian.layout.where(Role.STATE), PETSc.Options(prefix)
        self.M, self.L = jacobian.block(states, states), factor(jacobian)
        self.x, self.y = self.L.createVecs()
        given = options.getString("pc_type", "")
        if given == "mg" and jacobian.below is None:
            raise ProblemError(
                f"{prefix}pc_type mg needs a mesh from a MeshHierarchy, and the option "
                "multilevel_operators. Use gamg on other meshes."
            )
        norm, rate = self._create(given or ("gamg" if jacobian.below is None else "mg"))
        if not given and not rate < SLOWEST[jacobian.traits.dimension]:
            self.ksp.destroy()
            norm, rate = self._create("lu")
        # With a cycle that diverges, the norm that the outer iteration measures would mean nothing.
        self.works = rate < 1
        needed = 1 + math.ceil(math.log(REDUCTION / norm, rate)) if norm > REDUCTION and 0 < rate < 1 else 1
        self.ksp.setTolerances(max_it=at_least(options, "ksp_max_it", 1, min(needed, 50)))

    def _create(self, kind: str) -> tuple[float, float]:
        """Set the solver of L up, and return the shares of the error that the first cycle and each later one leave."""
        ksp = self.ksp = PETSc.KSP().create(self.jacobian.layout.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(self.L)
        if kind == "mg":
            self._add_levels(ksp.pc)
        # A fixed number of stationary steps is a linear operator, as MINRES and CG require.
        fixed = {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_rtol": 0, "ksp_atol": 0, "pc_type": kind}
        if kind in ("mg", "gamg"):  # without overlap, the wind piles the error up between the ranks
            fixed["mg_levels_pc_type"] = "asm" if self.jacobian.layout.comm.size > 1 else "bjacobi"
        with defaults(self.prefix, fixed | SOLVERS.get(kind, {})):
            ksp.setFromOptions()
            if not factorisation.set_up(ksp):
                return math.inf, math.inf
            # With a wind, the norm of the error's propagator E can be far above its spectral radius.
            norm = self._growth([False, True, False, True])
            return norm, norm if norm <= REDUCTION else self._growth([False] * 4)

    def _add_levels(self, pc: PETSc.PC) -> None:
        """Each level has its own forms, and so the stabilisation that its own cells need."""
        Hierarchy.on_states(self.jacobian, [*map(factor, chain(self.jacobian)[:-1]), self.L], galerkin=True).install(pc)

    def _growth(self, transposes: list[bool]) -> float:
        """The last step's growth in a power iteration with E = I - cycle·L, or with its transpose."""
        error, pc, growth = self.L.createVecRight(), self.ksp.pc, 0.0
        error.array[:] = np.random.default_rng(self.jacobian.layout.comm.rank).uniform(size=error.getLocalSize())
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


def factor(jacobian: Linearisation) -> PETSc.Mat:
    """L = K + N, with N M⁻¹ Nᵀ ≈ B R⁻¹ Bᵀ. M and R are J's Hessians, and K and B the equation's derivatives.

    If every state node has one control, N is B with its columns scaled by (Mᵢᵢ/Rᵢᵢ)^½, which is 1/√β. Otherwise it is
    M, scaled so that the diagonals match. N takes the sign of K.
    """
    layout, comm = jacobian.layout, jacobian.layout.comm
    states = layout.where(Role.STATE)
    L = state_operator(jacobian)
    sign = math.copysign(1, total(np.sign(L.getDiagonal().array_r), comm))
    m, scale = _curvatures(jacobian, states), L.createVecRight()
    controls = collocated_controls(jacobian)
    if controls is not None:
        N = jacobian.block(layout.partner[states], controls)
        scale.array[:] = sign * np.sign(N.getDiagonal().array_r) * np.sqrt(m / _curvatures(jacobian, controls))
        N.diagonalScale(R=scale)
    else:
        controls = layout.where(Role.CONTROL)
        B = jacobian.block(layout.partner[states], controls)
        pointers, columns, values = B.getValuesCSR()
        squares = values**2 / fetch(_curvatures(jacobian, controls), columns, comm)
        diagonal = np.bincount(np.repeat(np.arange(len(states)), np.diff(pointers)), squares, len(states))
        N = jacobian.block(states, states)
        scale.array[:] = (diagonal / m) ** 0.25
        N.diagonalScale(scale, scale)
        N.scale(sign)
    L.axpy(1.0, N, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    N.destroy()
    return L


def collocated_controls(jacobian: Linearisation) -> np.ndarray | None:
    """The entries of the control at the state's nodes, if the two have one space and the control has them all."""
    (state,), controls = nodal(jacobian).having(Role.STATE), nodal(jacobian).having(Role.CONTROL)
    if (
        len(controls) > 1
        or controls[0].width > 1
        or (nodes.scalar_element(controls[0].space) != nodes.scalar_element(state.space))
    ):
        return None
    entries = nodal(jacobian).index[controls[0]][_state_dofs(jacobian)]
    return None if anywhere((entries < 0).any(), jacobian.layout.comm) else entries


def _curvatures(jacobian: Linearisation, entries: np.ndarray) -> np.ndarray:
    """The diagonal of the Hessian at these entries. A coarse level may miss an objective that the fine one has."""
    if jacobian.layout.paired:
        diagonal = jacobian.block(entries, entries).getDiagonal().array_r
    else:
        diagonal = jacobian.matrix.getDiagonal().array_r[entries]
    return np.where(diagonal > 0, diagonal, np.inf)


def _state_dofs(jacobian: Linearisation) -> np.ndarray:
    """The state's free degrees of freedom, in the order of their entries."""
    index = nodal(jacobian).index[nodal(jacobian).having(Role.STATE)[0]]
    free = np.flatnonzero(index >= 0)
    return free[np.argsort(index[free], kind="stable")]
