"""The direction of a step along the feasible path: Newton's, for a Hessian that has been made positive definite."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg import factorisation
from fem_control.linalg.parallel import anywhere
from fem_control.optimise.barrier import Barrier
from fem_control.optimise.metric import Iterate
from fem_control.optimise.scales import Scales
from fem_control.optimise.state_equation import STALLED
from fem_control.optimise.steps import Reason, Stop, Workbench
from fem_control.reduced.conjugate import SEMINORM, ConjugateGradients, Outcome
from fem_control.reduced.curvature import UNLIKELY
from fem_control.reduced.space import ReducedSpace, pseudo_inverse

PATIENCE = 150  # iterations of CG: about the cost of factoring the KKT matrix
GLANCE = 20  # iterations of CG that only look for negative curvature
STIFF = 1e4  # times the metric
SHORTEST = 1e-8  # step length
LEAST_SHIFT, MOST_SHIFT = 1e-10, 1e20  # of the metric, in which the problem's own curvature is about one
FIRST_SHIFT = 1e-4  # of the metric, where nothing tells how much is needed
SEMIDEFINITE = 1e-12  # of the metric: a shift that only keeps a flat direction from being singular
FAR = 100.0  # units: the longest that a shifted step should be
PROJECTIONS = 12  # steps of the chord method


@dataclass(frozen=True)
class Direction:
    """``p`` changes the unknowns, and ``dv`` the barrier's variables. The merit function falls at the rate
    ``decrement``. ``length`` is the step's square in the metric, of which ``shift`` times was added to the Hessian.
    ``adjoint`` is the change in the multipliers, if the KKT matrix has given the step.
    """

    kind: str
    p: np.ndarray
    dv: np.ndarray
    decrement: float
    shift: float
    length: float
    rough: bool = False
    adjoint: np.ndarray | float = 0.0


class Directions:
    """CG in the reduced space tells whether the Hessian is definite. It also finds the step, if it may and is quick.
    Otherwise the stage's own linear solver finds it from the KKT matrix.
    """

    def __init__(self, bench: Workbench, barrier: Barrier, scales: Scales) -> None:
        self.bench, self.barrier, self.metric = bench, barrier, bench.metric
        self.rescale(scales)
        self._solver = factorisation.Solver(bench.prefix + "riesz_", factorisation.LU | factorisation.CHOLESKY)
        self._by_cg = bench.settings.steps != "kkt" and bench.traits.exact
        self._cg_alone = bench.settings.steps == "cg"
        # What a solve leaves of the state equation must be small beside the slack of a state bound.
        self.on_states = anywhere((bench.layout.role[barrier.kinks.at] == Role.STATE).any(), self.metric.comm)
        self._rtol = min(bench.ksp_rtol, bench.rtol) if self.on_states else bench.ksp_rtol
        self._last_shift = 0.0  # the last that negative curvature called for
        self._chord: Linearisation | None = None
        self._convex = False  # it is known that every Hessian will be definite

    def rescale(self, scales: Scales) -> None:
        """The reduced space of an unstable equation is lost in rounding errors, so the KKT matrix must do alone."""
        self._metric, self.M = scales.metric, scales.metric[self.space.u]
        self._unit = scales.unit
        self.unstable = scales.unstable and self.bench.traits.exact and self.bench.settings.steps != "cg"
        # What a shift acts on. Under an unstable equation a short step in the controls is a long one in the state.
        self._damped = scales.metric * (self.bench.layout.role == Role.CONTROL)
        if self.unstable:
            self._damped = scales.metric * self.metric.primal

    def prefer_the_matrix(self) -> None:
        self._by_cg = self._cg_alone

    @property
    def space(self) -> ReducedSpace:
        return ReducedSpace.of(self.bench.stage.jacobian, self.bench.prefix)

    def linearise(self, point: Iterate, gauss_newton: bool) -> None:
        self.bench.stage.linearise(point.z * self.metric.primal if gauss_newton else point.z)
        space, barrier = self.space, self.barrier
        space.update()
        if not space.regular:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE, point)
        space.hold(barrier.held[space.u])
        v = barrier.variables(point)
        self.stiffness = barrier.stiffness(v)
        # The merit function's gradient, by the barrier's variables.
        self.gradient = barrier.force(v) + np.where(barrier.scalar, -point.z, point.gradient * self.metric.primal)
        self.cg = ConjugateGradients(space, self.stiffness, self.M, self._solver)

    def find(self, point: Iterate, gauss_newton: bool, shift: float, rtol: float, stand_in: bool) -> Direction:
        """With at least a ``shift``. Gauss-Newton's may be the ``stand_in`` for a Hessian that is not definite."""
        self.linearise(point, gauss_newton)
        if self.unstable:
            return self._descending(point, shift)
        space, iterations = self.space, 0
        r, q = -space.reduce(self.gradient), -space.everywhere(self.gradient[space.c])
        outcome = None
        while self.bench.traits.exact and (self._by_cg or not self._convex):
            limit = PATIENCE if self._by_cg or self._last_shift else GLANCE
            outcome = self.cg.solve(r, q, shift, rtol, limit)
            iterations += outcome.iterations
            if outcome.curvature is None:
                # With next to no curvature, only the shift sets the step's length.
                excess = self._in_units(outcome.control) / FAR
                if not (0 < shift < FIRST_SHIFT and excess > 2):
                    break
                shift = min(shift * excess, 1.0)
                continue
            if stand_in and not gauss_newton:
                return self.find(point, True, shift, rtol, False)
            if not (math.isfinite(outcome.curvature) and shift < MOST_SHIFT):
                raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, point, "the second derivatives are not finite")
            needed = shift - outcome.curvature
            shift = self._last_shift = max(2 * needed, LEAST_SHIFT, 0 if shift else self._last_shift / 3)
        self._convex = self.bench.traits.linear and not self._last_shift
        kind = "Gauss-Newton" if gauss_newton else "shifted" if shift else "feasible"
        if outcome and self._by_cg and (outcome.converged or self._cg_alone):
            self.bench.count(iterations)
            return self.lifted(outcome, kind, shift)
        self._by_cg = self._by_cg and bool(self._last_shift)  # else it would be as slow next time
        found = self._from_the_matrix(point, kind, shift)
        # The matrix may have negative curvature that CG has not come to.
        descends = found is not None and (found.decrement > 0 or not self.bench.traits.exact)
        if found is not None and descends:
            return found
        outcome = outcome or self.cg.solve(r, q, shift, rtol, PATIENCE)
        if found is None and not self.bench.stage.is_direct:  # its preconditioner does not suit this problem
            outcome = outcome if outcome.converged else self.cg.solve(r, q, shift, rtol, PATIENCE)
            self._cg_alone = (
                not self.bench.traits.needs_barrier
            )  # a state bound's slack is too small for unfinished steps
            self._by_cg = outcome.converged or self._cg_alone
        if outcome.curvature is not None or not (found or self._by_cg or self.bench.stage.is_direct):
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE, point)
        return self.lifted(outcome, kind, shift)

    def _in_units(self, control: np.ndarray) -> float:
        """The largest root mean square over the controls."""
        z = np.zeros(len(self._unit))
        z[self.space.u] = control
        return float(self.metric.root_mean_squares(z / self._unit).max())

    def _descending(self, point: Iterate, shift: float) -> Direction:
        """From the KKT matrix, with a shift that grows until the step descends."""
        while shift < MOST_SHIFT:
            found = self._from_the_matrix(point, "shifted" if shift else "feasible", shift)
            if found is not None and (found.decrement >= 0 or self.bench.traits.linear):
                return found
            shift = max(10 * shift, FIRST_SHIFT)
        raise Stop(Reason.DIVERGED_LINEAR_SOLVE, point)

    def without_the_barrier(self, point: Iterate) -> Direction | None:
        """The affine scaling step: Newton's for μ = 0. ``None`` if it cannot be found."""
        self.linearise(point, False)
        barrier, space, v = self.barrier, self.space, self.barrier.variables(point)
        self.gradient += barrier.force_without_mu(v) - barrier.force(v)
        outcome = None
        if self.bench.traits.exact and not self.unstable:
            r, q = -space.reduce(self.gradient), -space.everywhere(self.gradient[space.c])
            outcome = self.cg.solve(r, q, SEMIDEFINITE, 1e-3, PATIENCE if self._by_cg else GLANCE)
            if outcome.converged or (outcome.curvature is None and self._cg_alone):
                return self.lifted(outcome, "feasible")
        with self.bench.uncounted():
            return self._from_the_matrix(point, "feasible", SEMIDEFINITE)

    def projected(self, point: Iterate) -> Iterate | None:
        """Back to the state equation, by the chord method on the last KKT matrix. The controls move
        rather than the state, in which the equation is the more nonlinear.
        """
        bench, metric, a, last = self.bench, self.metric, self.space.a, math.inf
        for _ in range(PROJECTIONS):
            rhs = np.zeros(len(point.z))
            rhs[a] = -point.gradient[a]
            rounding = metric.rounding_errors(bench.stage.jacobian, point.z * metric.primal) * ~metric.primal
            if metric.dual_norm(rhs) <= 10 * metric.dual_norm(rounding):
                return point
            if self._chord is None:
                stiff = STIFF * self._metric * (bench.layout.role == Role.STATE)
                self._chord = bench.stage.jacobian.modified(self.barrier.held, self._diagonal + stiff)
            with bench.uncounted():
                p = bench.stage.solve_linear(self._chord, rhs, self._rtol)
            size = math.inf if p is None else metric.relative(p, point.z)
            if p is None or not size < last / 2:
                return point if last <= STALLED else None
            point, last = bench.advance(point, p * metric.primal), size
        return None

    def lifted(self, outcome: Outcome, kind: str, shift: float = 0.0) -> Direction:
        p = self.space.lift(outcome.control)
        return replace(
            self._direction(kind, p, self.space.here(outcome.constraints), shift), rough=not outcome.converged
        )

    def _direction(self, kind: str, p: np.ndarray, constraints: np.ndarray, shift: float) -> Direction:
        space, dv = self.space, p * self.metric.primal
        dv[space.c] = constraints
        length = space.dot(p, self._damped * p)
        return Direction(kind, p, dv, -self.metric.dot(self.gradient, dv), shift, length)

    def _from_the_matrix(self, point: Iterate, kind: str, shift: float) -> Direction | None:
        bench, space, held, c = self.bench, self.space, self.barrier.held, self.space.c
        diagonal, rhs = self.stiffness.copy(), -np.where(self.metric.primal, self.gradient, point.gradient)
        diagonal += shift * self._damped
        diagonal[c], rhs[c] = -1 / self.stiffness[c], -self.gradient[c] / self.stiffness[c]
        try:
            self._diagonal, self._chord = diagonal, None
            p = self._solve(bench.stage.jacobian.modified(held, diagonal), rhs * ~held, diagonal) * ~held
        except Stop as stop:
            if stop.reason == Reason.DIVERGED_LINEAR_SOLVE and bench.traits.exact:
                return None  # CG may do, even if the optimum is not unique and the matrix is singular
            raise
        constraints = (p[c] - self.gradient[c]) / self.stiffness[c]
        p[c] = 0  # the barrier keeps these multipliers
        found = self._direction(kind, p * self.metric.primal if bench.traits.exact else p, constraints, shift)
        return replace(found, adjoint=p[space.a])

    def _solve(self, jacobian: Linearisation, rhs: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The rows in which the barrier outweighs all else are solved first, or they would be all that a Krylov
        method's tolerance sees.
        """
        stiff = self.metric.primal & (diagonal > STIFF * self._metric)
        first = np.divide(rhs, diagonal, out=np.zeros_like(rhs), where=stiff)
        return first + self.bench.solve(jacobian, rhs - jacobian.apply(first), self._rtol)

    def best_by_the_model(self, v: np.ndarray, direction: Direction, noise: float) -> tuple[float, Direction]:
        """A first step length, by the quadratic model with the barrier itself, which needs no solve of the state.

        A few controls that run into their bounds should not hold back all the others, so the step may be bent.
        """
        barrier, dot, dv, slope = self.barrier, self.metric.dot, direction.dv, -direction.decrement
        alpha, psi, smooth = barrier.longest(v, dv), barrier.value(v), self.gradient - barrier.force(v)
        linear, quadratic = dot(smooth, dv), max(-slope - dot(dv, self.stiffness * dv), 0) / 2

        def straight(alpha: float) -> float:
            return alpha * (linear + alpha * quadratic) + barrier.value(v + alpha * dv) - psi

        while alpha > SHORTEST and slope < -noise and straight(alpha) > alpha * slope / 100:
            alpha *= 0.8
        best = straight(alpha), alpha, direction
        for length in (1.0, 0.6, 0.3, 0.1):
            if (
                length > 1.1 * alpha
                and self.bench.traits.exact
                and not self.unstable
                and barrier.longest(v, length * dv) < 1
            ):
                bent = self._bent(v, direction, length)
                curvature = dot(bent.p, self.space.jacobian.apply(bent.p)) + direction.shift * bent.length
                value = dot(smooth, bent.dv) + curvature / 2 + barrier.value(v + bent.dv) - psi
                if bent.decrement > 0 and value < best[0] + noise * (best[2] is direction):
                    whole = replace(bent, p=bent.p / length, dv=bent.dv / length, decrement=bent.decrement / length)
                    best = value, length, whole
                    break
        return min(best[1], barrier.short_of_state_bounds(v, best[2].dv)), best[2]

    def _bent(self, v: np.ndarray, direction: Direction, alpha: float) -> Direction:
        """Each control stops short of its bound, and the others make up for that in the constraints."""
        space, normals = self.space, self.cg.normals
        wanted, (low, high) = alpha * direction.p[space.u], (room[space.u] for room in self.barrier.room(v))
        control, stiffness = np.clip(wanted, low, high), self.stiffness[space.u] + self.M
        for _ in range(5 if space.constraints else 0):
            moves = normals * ((control > low) & (control < high)) / stiffness
            missing, effects = (space.comm.allreduce(normals @ x) for x in (wanted - control, moves.T))
            control = np.clip(control + pseudo_inverse(effects, space.comm) @ missing @ moves, low, high)
        constraints = alpha * direction.dv[space.c] + space.here(space.comm.allreduce(normals @ (control - wanted)))
        return self._direction(direction.kind, space.lift(control), constraints, direction.shift)

    def correction(self, excess: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """A short step that takes an ``excess`` off the constraints' residuals, and off the states near a bound."""
        space, cg = self.space, self.cg
        q = -cg.D * space.everywhere(excess[space.c])
        if self.on_states:
            r = -space.reduce(self.stiffness * excess * (self.bench.layout.role == Role.STATE))
            outcome = cg.solve(r, q, shift, 1e-3, 2 * GLANCE)
            if outcome.curvature is None:
                return space.lift(outcome.control)
        v, _ = cg.precondition(np.append(np.zeros(cg.n), q))
        return space.lift(v[: cg.n])

    def correction_by(self, free: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The same for the constraints alone, by the controls that are ``free``."""
        space, normals = self.space, self.cg.normals
        moves = normals * free[space.u] / (self.stiffness[space.u] + self.M)
        effects = space.comm.allreduce(normals @ moves.T) + np.diag(1 / self.cg.D)
        return space.lift(-pseudo_inverse(effects, space.comm) @ space.everywhere(excess[space.c]) @ moves)

    def probe(self, point: Iterate) -> tuple[float, Direction]:
        """About the least curvature in the metric, by inverse iteration from a random vector, and its direction."""
        self.linearise(point, False)
        space = self.space
        r = np.sqrt(self.M) * np.random.default_rng(space.comm.rank).standard_normal(len(space.u)) * space.free
        rtol = UNLIKELY / math.sqrt(space.comm.allreduce(len(r)) or 1)
        outcome = self.cg.solve(r, np.zeros(space.constraints), SEMIDEFINITE, rtol, 2 * GLANCE)
        direction = self.lifted(outcome, "off a saddle")
        if outcome.curvature is not None:
            return outcome.curvature, direction
        return space.dot(r, outcome.control) / direction.length if direction.length else math.inf, direction

    def is_flat(self, curvature: float, direction: Direction) -> bool:
        """Whether what ``probe`` found is no curvature: neither in the metric, nor beside the regularisation's."""
        control = direction.p[self.space.u]
        own = self.space.dot(control, np.abs(self.cg.regularisation) * control)
        regularised = curvature * direction.length > SEMINORM * own > 0
        return curvature < LEAST_SHIFT and not regularised and not self.unstable
