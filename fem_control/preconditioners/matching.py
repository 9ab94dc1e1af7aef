"""The matching approximation of the Schur complement (Pearson and Wathen, theorem 4.1)."""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.levels.hierarchy import Hierarchy, chain, state_operator
from fem_control.linalg import factorisation
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import at_least, defaults, prefixed
from fem_control.linalg.parallel import anywhere, fetch, total
from fem_control.preconditioners.base import nodal
from fem_control.problem import nodes

REDUCTION = 0.1  # of the error, by the cycles that stand for one solve with L
MOST_CYCLES = 50
EXACT = 1e-6  # a cycle that leaves less of the error is as good as a factorisation
# By dimension: if a cycle leaves more of the error than this, a factorisation is cheaper.
SLOWEST = {1: 0.7, 2: 0.7, 3: 0.9}

# A fixed number of stationary steps is a linear operator, as MINRES and CG require.
STATIONARY = {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_rtol": 0, "ksp_atol": 0}
# Incomplete factorisation follows the wind whichever way it blows, and has an exact transpose.
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_sub_pc_type": "ilu"}
SOLVERS: dict[str, dict[str, object]] = {
    "lu": factorisation.LU,
    "mg": SMOOTHER | prefixed("mg_coarse_", factorisation.LU),
    "gamg": SMOOTHER | {"pc_gamg_coarse_eq_limit": 500},
}


class Matching:
    """Ŝ⁻¹ = L⁻ᵀ M L⁻¹ with L = K + M/√β, for S = K M⁻¹ Kᵀ + M/β. ``factor`` says what L is in general.

    ``-pc_type mg|gamg|lu``: the solver of L. By default it is ``mg`` on a hierarchy and ``gamg`` without one, and
    ``lu`` takes over if their cycle does not converge. Other options reach that PC, such as ``-mg_levels_ksp_max_it``.
    ``-ksp_max_it <n>``: the cycles in each solve (enough, by a measurement, to leave a tenth of the error).
    """

    def __init__(self, jacobian: Linearisation, prefix: str) -> None:
        self.jacobian = jacobian
        self.prefix = prefix
        states = jacobian.layout.where(Role.STATE)
        self.M = jacobian.block(states, states)
        self.L = factor(jacobian)
        self.x, self.y = self.L.createVecs()
        options = PETSc.Options(prefix)
        given = options.getString("pc_type", "")
        if given == "mg" and jacobian.below is None:
            raise ProblemError(
                f"{prefix}pc_type mg needs a mesh from a MeshHierarchy, and the option "
                "multilevel_operators. Use gamg on other meshes."
            )
        multigrid = "gamg" if jacobian.below is None else "mg"
        norm, rate = self._create(given or multigrid)
        if not given and not rate < SLOWEST[jacobian.traits.dimension]:
            self.ksp.destroy()
            norm, rate = self._create("lu")
        # With a cycle that diverges, the norm that the outer iteration measures would mean nothing.
        self.works = rate < 1
        cycles = 1
        if norm > REDUCTION and 0 < rate < 1:
            cycles += math.ceil(math.log(REDUCTION / norm, rate))
        self.ksp.setTolerances(max_it=at_least(options, "ksp_max_it", 1, min(cycles, MOST_CYCLES)))

    def _create(self, kind: str) -> tuple[float, float]:
        """Set the solver of L up, and return the shares of the error that the first cycle and each later one leave."""
        parameters: dict[str, object] = {**STATIONARY, "pc_type": kind, **SOLVERS.get(kind, {})}
        if kind in ("mg", "gamg"):  # without overlap, the wind piles the error up between the ranks
            parameters["mg_levels_pc_type"] = "asm" if self.jacobian.layout.comm.size > 1 else "bjacobi"
        with defaults(self.prefix, parameters):
            self.ksp = create_ksp(self.L, self.prefix, prepare=self._add_levels if kind == "mg" else None)
            if not factorisation.set_up(self.ksp):
                return math.inf, math.inf
            # With a wind, the norm of the error's propagator E can be far above its spectral radius.
            norm = self._growth([False, True, False, True])
            if norm <= REDUCTION:
                return norm, norm
            return norm, self._growth([False, False, False, False])

    def _add_levels(self, ksp: PETSc.KSP) -> None:
        """Each level has its own forms, and so the stabilisation that its own cells need."""
        operators = [*map(factor, chain(self.jacobian)[:-1]), self.L]
        Hierarchy.on_states(self.jacobian, operators, galerkin=True).install(ksp.pc)

    def _growth(self, transposes: list[bool]) -> float:
        """The last step's growth in a power iteration with E = I - cycle·L, or with its transpose."""
        pc = self.ksp.pc
        error = self.L.createVecRight()
        error.array[:] = np.random.default_rng(self.jacobian.layout.comm.rank).uniform(size=error.getLocalSize())
        error.normalize()
        growth = 0.0
        for transpose in transposes:
            if transpose:
                pc.applyTranspose(error, self.x)
                self.L.multTranspose(self.x, self.y)
            else:
                self.L.mult(error, self.x)
                pc.apply(self.x, self.y)
            error.axpy(-1.0, self.y)
            growth = error.norm()
            if not EXACT < growth < math.inf:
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
    layout = jacobian.layout
    comm = layout.comm
    states = layout.where(Role.STATE)
    L = state_operator(jacobian)
    sign = math.copysign(1, total(np.sign(L.getDiagonal().array_r), comm))
    m = _curvatures(jacobian, states)
    scale = L.createVecRight()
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
        rows = np.repeat(np.arange(len(states)), np.diff(pointers))
        diagonal = np.bincount(rows, squares, len(states))  # of B R⁻¹ Bᵀ, for a diagonal R
        N = jacobian.block(states, states)
        scale.array[:] = (diagonal / m) ** 0.25
        N.diagonalScale(scale, scale)
        N.scale(sign)
    L.axpy(1.0, N, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    N.destroy()
    return L


def collocated_controls(jacobian: Linearisation) -> np.ndarray | None:
    """The entries of the control at the state's nodes, if the two have one space and the control has them all."""
    layout = nodal(jacobian)
    (state,) = layout.having(Role.STATE)
    control, *others = layout.having(Role.CONTROL)
    if others or control.width > 1 or nodes.scalar_element(control.space) != nodes.scalar_element(state.space):
        return None
    entries = layout.index[control][_state_dofs(jacobian)]
    return None if anywhere((entries < 0).any(), layout.comm) else entries


def _curvatures(jacobian: Linearisation, entries: np.ndarray) -> np.ndarray:
    """The diagonal of the Hessian at these entries. A coarse level may miss an objective that the fine one has."""
    if jacobian.layout.paired:
        diagonal = jacobian.block(entries, entries).getDiagonal().array_r
    else:
        diagonal = jacobian.matrix.getDiagonal().array_r[entries]
    return np.where(diagonal > 0, diagonal, np.inf)


def _state_dofs(jacobian: Linearisation) -> np.ndarray:
    """The state's free degrees of freedom, in the order of their entries."""
    layout = nodal(jacobian)
    index = layout.index[layout.having(Role.STATE)[0]]
    free = np.flatnonzero(index >= 0)
    return free[np.argsort(index[free], kind="stable")]
