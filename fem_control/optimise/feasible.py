"""The feasible path: the state equation holds at every iterate, so the objective itself is the merit function."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise import first_point
from fem_control.optimise.barrier import DEAR, TO_BOUNDARY, Barrier
from fem_control.optimise.directions import Direction, Directions
from fem_control.optimise.metric import Iterate
from fem_control.optimise.path_search import PathSearch
from fem_control.optimise.scales import Scales, Survey
from fem_control.optimise.schedule import COLD, WARM, Schedule, Taken
from fem_control.optimise.state_equation import state_equation
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Workbench
from fem_control.reduced.space import ReducedSpace

INSIDE = 1e-2  # of its unit: how far a control starts from a bound, or less from a warm start
FAST = 0.2  # of J: while it falls by more in a step, Gauss-Newton's steps are the better ones
SLOW = 1e-3  # of J: if it falls by less, Gauss-Newton's Hessian no longer stands in for one that is not definite
PLUNGE = 1e3  # times J or its scale at the start: a fall that is the cause if the steps then fail
BOUNDLESS = 1e20  # times its first unit: a control that has grown so much in such a fall has no minimum to find
PATIENCE = 5  # steps: so long the multipliers may take to settle after the controls have
NOISIER = 100.0  # times the merit function's rounding error: after such a growth the scales are taken again
RECENT = 20  # steps
SADDLE = 1e-6  # of the metric: a negative curvature that is not rounding errors
VANISHED = 1e-20  # of its largest size: scales that followed a control further would follow it to zero for ever
# Of its slack: what a step without the barrier leaves a control that belongs on its bound. It leaves half to one
# that is only just active, nothing to one that is firmly so, and all to the others.
ACTIVE, FIRM = 0.6, 1e-2


class FeasiblePath:
    """The protocol ``Strategy``: a primal-dual interior-point method in the space of the controls.

    It starts from the best of some ``candidates``, which is a ``warm`` one if it comes from a nearby optimum.
    """

    def __init__(self, bench: Workbench, candidates: list[Iterate], warm: bool) -> None:
        self.bench, self.metric, self.state = bench, bench.metric, state_equation(bench)
        first = WARM if warm else COLD
        point = first_point.best_of(bench, candidates)
        self.scales = self._survey(point)
        point = first_point.moved_inside(bench, point, min(first, INSIDE) * self.scales.unit)
        if not self.scales.hold_at(self.metric, point):
            self.scales = self._survey(point)
        self.barrier = Barrier(self.metric, self.scales, point)
        self.barrier.start(self.barrier.variables(point), first * self.scales.objective)
        self.directions = Directions(bench, self.barrier, self.scales)
        self.search = PathSearch(bench, self.directions)
        bench.stage.system.remember(None, point.z)
        self.start = self._with_multipliers(point)
        self._values = [point.objective]
        self._first_scale = max(self.scales.objective, abs(point.objective))
        self._first_unit = self.metric.sizes(self.scales.unit)[1]
        self._squares = self.scales.squares and not bench.traits.linear and bench.traits.exact
        self.schedule = Schedule(self.barrier, self.scales, self._squares, bench.traits.linear)
        self._fall = 0.0 if warm else 1.0  # of J in the last step, relative
        self._shift = 0.0
        self._largest = 0.0  # that the control has been
        self._noise = self._least_mu = 0.0  # the rounding errors of the merit function, and of an exact fit
        self._decrements = [math.inf]
        self._quietest = math.inf  # the least noise under these scales
        self._patience = PATIENCE
        self._settled = False

    def _survey(self, point: Iterate) -> Scales:
        bench, (lower, upper) = self.bench, self.metric.all_limits
        if anywhere(point.z[~self.metric.primal].any(), self.metric.comm):
            point = bench.evaluate(point.z * self.metric.primal)
        space = ReducedSpace.of(bench.stage.linearise(point.z), bench.prefix)
        space.update()
        if not space.regular:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE, point)
        space.hold((lower == upper)[space.u])
        scales = Survey(self.metric, space, point).scales()
        if not math.isfinite(scales.objective):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, point, "its derivatives are not")
        return scales

    def _rescaled(self, point: Iterate) -> Iterate:
        """Take new scales from this point, if the old ones no longer hold."""
        metric, old, u = self.metric, self.scales, self.directions.space.u
        size = metric.sizes(point.z)[1]
        self._largest = max(self._largest, size)
        # The rounding errors grow where the path enters a region in which the equation is unstable.
        self._quietest = min(self._quietest, self._noise or math.inf)
        noisy = self._noise > NOISIER * self._quietest
        if size < VANISHED * self._largest or (old.hold_at(metric, point) and not noisy):
            return point
        self._quietest = math.inf
        self.scales = new = self._survey(point)
        if new.unstable != old.unstable:
            self._shift = 0.0
        elif self._shift:
            self._shift *= total(old.metric[u], metric.comm) / total(new.metric[u], metric.comm)
        self.directions.rescale(new)
        self.barrier.rescale(new, self.barrier.variables(point))
        return self._with_multipliers(point) if self.schedule.rescale(new, point) else point

    def _with_multipliers(self, point: Iterate, direction: Direction | None = None) -> Iterate:
        """The barrier's for the constraints, and the solution of the adjoint equation."""
        bench, state, duals = self.bench, self.state, self.barrier.duals()
        z = np.where(self.barrier.scalar, duals, point.z)
        if self.directions.unstable and direction:  # so is the adjoint equation, but not the whole KKT system
            z[state.a] += direction.adjoint
        if anywhere((z != point.z).any(), self.metric.comm):
            point = bench.evaluate(z)
        if bench.traits.exact and not self.directions.unstable:
            z = point.z.copy()
            z[state.a] -= state.forward.solve((point.gradient + duals)[state.s], transpose=True)
            point = bench.evaluate(z)
        stationarity = np.where(self.barrier.scalar | self.barrier.held, 0, point.gradient + duals)
        return replace(point, residual=self.metric.dual_norm(stationarity))

    def _scale(self, point: Iterate) -> float:
        """Of the objective near its minimum. Where J itself is smaller, its digits count."""
        return min(self.scales.objective, max(abs(point.objective), 1e-4 * self.scales.objective))

    def _last_mu(self, point: Iterate) -> float:
        """The error is of the order of μ, but of √μ where a bound is only just active."""
        return max(self.bench.rtol**1.5 * self._scale(point), self._least_mu)

    def is_plunging(self) -> bool:
        """Whether J has fallen far below zero and below its first scale, and still falls fast."""
        earlier, last = self._values[-RECENT:][0], self._values[-1]
        return last < min(0, self._values[0] - PLUNGE * self._first_scale) and last < earlier - FAST * abs(last)

    def unbounded(self, point: Iterate) -> Stop:
        fall = f"it has fallen from {self._values[0]:.3g} to {self._values[-1]:.3g}, and goes on falling"
        return Stop(Reason.DIVERGED_LOCAL_MIN, point, fall)

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        point = self._rescaled(point)
        barrier, v = self.barrier, self.barrier.variables(point)
        direction = self._direction = self._find(point)
        self._noise, self._least_mu = self.search.noise(point)
        gap = barrier.gap(v)
        straight = barrier.longest(v, direction.dv) > 0.9
        alpha, longest, end = self.search(point, direction, self._noise)
        barrier.update(v, direction.dv, barrier.variables(end))
        self.bench.stage.system.remember(point.z, end.z)
        end = self._with_multipliers(end, direction)
        self._fall = (point.objective - end.objective) / (abs(point.objective) or 1.0)
        self._decrements.append(abs(direction.decrement))
        self._values.append(end.objective)
        boundless = self._largest > BOUNDLESS * self._first_unit
        # On the way to a singular state operator, J runs out of digits first.
        if self.is_plunging() and (boundless or self._noise > SLOW * abs(end.objective)):
            raise self.unbounded(end)
        undamped = self._damp(direction, alpha, longest)
        taken = Taken(direction, alpha, straight, gap, self._noise, end, self._stationarity(end))
        self._settled = self.schedule.follow(taken, self._last_mu(end)) and undamped
        # The multipliers of state bounds may be far off when the controls have settled. CG leaves them so.
        stationary = taken.left <= max(10 * self.bench.rtol * self.scales.objective, self._noise)
        if self._settled and self.directions.on_states and self._patience and not stationary:
            self.directions.prefer_the_matrix()
            self._settled = False
            self._patience -= 1
        return Step(direction.kind, alpha, point, end)

    def _find(self, point: Iterate) -> Direction:
        rtol = min(max(math.sqrt(self._decrements[-1] / self._scale(point)), 1e-4), 1e-2)
        if self.barrier.elastic and self.barrier.mu <= 2 * self._last_mu(point):
            rtol = min(rtol, 10 * self.bench.rtol)  # the multipliers are only as accurate as the last step
        gauss_newton = self._squares and self._fall > FAST
        stand_in = self._squares and self._fall > SLOW
        return self.directions.find(point, gauss_newton, self._shift, rtol, stand_in)

    def _damp(self, direction: Direction, alpha: float, longest: float) -> bool:
        """Levenberg and Marquardt's rule: the next step is to be as long as this one could be. Return whether the
        shift had little effect on this one.
        """
        decrement = abs(direction.decrement)
        damping = direction.shift * direction.length / (decrement or 1.0)
        if alpha < longest / 4:
            self._shift = direction.shift + decrement / direction.length * min(longest / alpha, 100) / 4
        else:
            self._shift = direction.shift / (4 if alpha == longest else 1) * (damping > 1e-2)
        return damping < 0.5 or direction.shift < SADDLE

    def _stationarity(self, point: Iterate) -> float:
        """What is left of the reduced gradient, times the controls' units."""
        left = np.abs(point.gradient + self.barrier.duals()) * self.scales.unit * ~self.barrier.held
        return total(left[self.directions.space.u], self.metric.comm)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        bench, metric, point = self.bench, self.metric, step.end
        earlier, decrement = self._decrements[-2:]
        sizes = np.maximum(metric.field_sizes(point.z), bench.rtol**0.5 * metric.field_sizes(self.scales.unit))
        change = metric.in_units(self._direction.p * (bench.layout.role == Role.CONTROL), sizes)
        ratio = math.sqrt(decrement / earlier) if 0 < earlier < math.inf else 1.0
        left = min(ratio / (1 - ratio), 1) if ratio < 1 and step.length == 1 else 1
        error = change * left
        barred = self.barrier.mu / self._scale(point) if self.barrier.weight else 0.0
        reason = None
        if self._settled:
            # The decrement is the square of the error in the Hessian's norm, which ignores a flat direction.
            energy = max(bench.rtol**2 / 100, barred / 10) * self._scale(point)
            if self._direction.rough:  # an unfinished CG understates both
                error, decrement = error * 100, decrement * 1e4
            # A field's size says nothing of its small values, or of any under an offset, but J does.
            gained = decrement * left**2 <= max(bench.rtol * self._scale(point), self._noise)
            if (error <= bench.rtol and change <= math.sqrt(bench.rtol) and gained) or decrement <= energy:
                reason = Reason.CONVERGED_SNORM_RELATIVE
            elif ratio > 0.5 and decrement <= self._noise / 100:
                reason = Reason.CONVERGED_FNORM_RELATIVE
        return Estimate(max(error, min(barred, 1) ** (2 / 3)), change, ratio, reason)

    def finish(self, point: Iterate) -> Step | Iterate:
        """At a stationary point: a step down from it, or else the point with its bounds and zeros made exact."""
        bench, saddle = self.bench, self.bench.settings.saddle
        if bench.traits.exact and saddle != "ignore":
            if step := self._look_for_a_saddle(point):
                return step
        return self._without_the_barrier(point) if self.barrier.weight else point

    def _look_for_a_saddle(self, point: Iterate) -> Step | None:
        bench = self.bench
        curvature, direction = self.directions.probe(point)
        found = self.search.escape(point, direction, self.scales.objective) if curvature < -SADDLE else None
        if found and bench.settings.saddle != "keep":
            return Step(direction.kind, abs(found[0]), point, self._with_multipliers(found[1]), convex=False)
        flat = not found and self.directions.is_flat(curvature, direction)
        note = "The optimum is not unique: the objective is flat along some change of the control."
        bench.stage.conclude(not found, note * flat)
        return None

    def _without_the_barrier(self, point: Iterate) -> Iterate:
        """A last step, for μ = 0. Which slacks it takes away shows the active bounds, whatever their sizes are."""
        bench, barrier, v = self.bench, self.barrier, self.barrier.variables(point)
        direction = self.directions.without_the_barrier(point)
        if direction is None:
            return point
        allowed = self._unbarred(point) + DEAR * barrier.mu * barrier.weight + self._noise
        stepped = bench.end(point, direction.p, TO_BOUNDARY)
        # Where J is nearly flat the step may go astray. Then only the controls that are plainly active move.
        for z, kept in ((stepped, (-math.inf, ACTIVE)), (point.z, (-FIRM, FIRM))):
            exact = barrier.snapped(v, direction.dv, kept)
            end = self.search.solved(bench.evaluate(np.where(np.isnan(exact), z, exact)))
            if end and self._unbarred(end) > allowed and self.directions.space.constraints:
                p = self.directions.correction_by(np.isnan(exact), barrier.variables(end) - v)
                end = self.search.solved(bench.advance(end, p))
            if end and self._unbarred(end) <= allowed:
                barrier.release(v, direction.dv)
                return self._with_multipliers(end)
        return point

    def _unbarred(self, point: Iterate) -> float:
        """The merit function for μ = 0."""
        value = self.search.objective(point) + self.barrier.price(self.barrier.variables(point))
        return value if math.isfinite(value + point.residual) else math.inf
