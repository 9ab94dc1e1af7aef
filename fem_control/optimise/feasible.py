"""The feasible path: the state equation holds at every iterate, so the objective itself is the merit function.

It joins a direction (``Directions`` and ``Damping``), a search (``PathSearch``), a ``Schedule`` for the barrier and a
``StoppingTest``. All take their units from ``Scales``, which it renews as the iterates move.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise import first_point
from fem_control.optimise.approach import Approach
from fem_control.optimise.barrier import Barrier, Blocked
from fem_control.optimise.convexity import is_strictly_convex
from fem_control.optimise.crossover import cross_over, cross_over_and_solve
from fem_control.optimise.damping import NEGLIGIBLE, Damping
from fem_control.optimise.directions import Directions
from fem_control.optimise.metric import Iterate
from fem_control.optimise.path_search import Noise, PathSearch
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.quadratic_model import Direction, is_unstable
from fem_control.optimise.schedule import COLD, NEARLY, WARM, Schedule, Taken
from fem_control.optimise.state_equation import NEAR_STEPS, state_equation
from fem_control.optimise.steps import Estimate, Reason, Step, Stop
from fem_control.optimise.stopping import BARRIER_ORDER, LOOSEST, Fall, StoppingTest
from fem_control.optimise.survey import survey

INSIDE = 1e-2  # of its unit: how far a control starts from a bound, or less from a warm start
STRAIGHT = 0.9  # of a step: if the bounds allow more, none is in its way
FAST = 0.2  # of J: while it falls by more in a step, Gauss-Newton's steps are the better ones
SLOW = 1e-3  # of J: if it falls by less, Gauss-Newton's Hessian no longer stands in for one that is not definite
BOUNDLESS = 1e20  # times its first unit: a control that has grown so much while J plunges has no minimum to find
DIGITLESS = 1e-3  # of J: a rounding error that leaves it no digits to plunge with
SMALLEST = 1e-4  # of the objective's scale: the digits of a smaller J do not count
MULTIPLIERS = 10.0  # times the tolerance: the relative error that the multipliers may have
PATIENCE = 5  # steps: so long the multipliers may take to settle after the controls have
NOISIER = 100.0  # times the merit function's rounding error: after such a growth the scales are taken again
VANISHED = 1e-20  # of its largest size: scales that followed a control further would follow it to zero for ever
SHORT = 0.25  # step length: the quadratic model is poor along a direction that must be cut so much
SLOW_FALL = 0.1  # of the last decrement: at this rate, unfinished steps would number fifteen or more
NO_PROGRESS = "several steps in a row were cut short, or left unfinished by CG with little gain"
NOT_UNIQUE = "The optimum is not unique: the objective is flat along some change of the control."


class FeasiblePath:
    """The protocol ``Strategy``: a primal-dual interior-point method in the space of the controls.

    :arg candidates: it starts from the best of these.
    :arg warm: whether they come from a nearby optimum.
    """

    def __init__(self, nlp: NonlinearProgramme, candidates: list[Iterate], warm: bool) -> None:
        self.nlp = nlp
        self.metric = nlp.metric
        self.state = state_equation(nlp)
        self._warm = warm
        self._approach: Approach | None = None
        self._may_approach = Approach.suits(nlp)
        self._has_approached = False
        point = first_point.best_of(nlp, candidates)
        relaxed = self._may_relax(point)
        self.scales = survey(nlp, point)
        self.start = self._begin(self._moved_inside(point), relaxed)
        self._first_unit = self.metric.sizes(self.scales.unit)[1]
        self._largest = 0.0  # that the control has been
        self._direction: Direction  # of the last step

    def _may_relax(self, point: Iterate) -> bool:
        """Whether the barrier has only bounds, and no nearby optimum has shown that one of them is active.

        A restart always gets the barrier, whose steps may lead off a plateau.
        """
        metric = self.metric
        if not self.nlp.traits.bounded or Role.CONSTRAINT in metric.roles or self.nlp.level.is_restarted:
            return False
        lower, upper = metric.all_limits
        touching = ((point.z <= lower) | (point.z >= upper)) & (lower < upper)
        return not anywhere(metric.sparsity.any() or (self._warm and touching.any()), metric.comm)

    def _moved_inside(self, point: Iterate) -> Iterate:
        margin = min(WARM if self._warm else COLD, INSIDE) * self.scales.unit
        point = first_point.moved_inside(self.nlp, point, margin)
        if not self.scales.hold_at(self.metric, point):
            self.scales = survey(self.nlp, point)
        return point

    def _begin(self, point: Iterate, relaxed: bool) -> Iterate:
        """Make the parts, and return the point with its multipliers."""
        nlp = self.nlp
        self.barrier = Barrier(self.metric, self.scales, point, relaxed)
        self.barrier.start(self.barrier.variables(point), (WARM if self._warm else COLD) * self.scales.objective)
        self._squares = self.scales.squares and not nlp.traits.linear and nlp.traits.exact
        self.directions = Directions(nlp, self.barrier)
        if nlp.traits.linear and not (self.barrier.weight or self._warm):
            self.directions.aim = nlp.rtol / LOOSEST  # the model is exact, so a second, rough step will be the last
        self.damping = Damping()
        self.search = PathSearch(nlp, self.barrier)
        self.schedule = Schedule(self.barrier, self.scales, self._squares, nlp.traits.linear)
        self.stopping = StoppingTest(nlp.rtol)
        self.fall = Fall(point.objective, self.scales.objective)
        self._gain = 0.0 if self._warm else 1.0  # the relative fall of J in the last step
        self._noise = Noise(0.0, 0.0)
        self._quietest = math.inf  # the least noise under these scales
        self._patience = PATIENCE
        self._hampered = 0  # steps in a row
        self._decrement = 0.0  # of the last step
        self._has_searched = False
        nlp.level.system.remember(None, point.z)
        return self._with_multipliers(point)

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        """The bounds get their barrier only once a step would reach one, or once the path fails without them."""
        if not self.barrier.relaxed:
            return self._with_the_barrier(point)
        krylov = self.nlp.level.krylov
        steps = self.nlp.steps
        try:
            self.barrier.check(point.z)
            return self._step(point)
        except (Blocked, Stop) as obstacle:
            if isinstance(obstacle, Stop) and obstacle.reason == Reason.DIVERGED_MAX_IT:
                raise
        wasted = sum(krylov[steps:])
        del krylov[steps:]
        if self._has_searched:
            self.scales = survey(self.nlp, point)
            point = self._moved_inside(point)
        step = self._with_the_barrier(self._begin(point, relaxed=False))
        if len(krylov) > steps:
            krylov[-1] += wasted
        return step

    def _with_the_barrier(self, point: Iterate) -> Step:
        """The steps of an ``Approach`` come first, where they suit."""
        if self._may_approach and self.barrier.weight and not self.scales.unstable:
            with suppress(Stop):  # there may be no state so far inside the bounds
                self._approach = Approach(self.nlp, self.barrier, self.scales, point, self._warm)
                point = self._approach.start
        self._may_approach = False
        approach = self._approach
        if approach is None or approach.has_arrived:
            self._approach = None
            return self._step(point)
        try:
            step = approach.step(point, self._last_mu(point))
            return replace(step, end=self._take_over(approach, step.end)) if approach.has_arrived else step
        except Stop as stop:
            if stop.reason in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_INNER):
                raise
        self._approach = None
        point = first_point.best_of(self.nlp, [approach.origin])
        self.scales = survey(self.nlp, point)
        return self._step(self._begin(point, relaxed=False))

    def _take_over(self, approach: Approach, point: Iterate) -> Iterate:
        """With the dual variables and the μ at the end of an approach, unless the scales there show that it must go on.

        Raises ``Stop`` if there is no state.
        """
        solved = self.state.newton(point, NEAR_STEPS)
        if solved is None:
            raise Stop(Reason.DIVERGED_FUNCTION_DOMAIN)
        self._largest = max(self._largest, self.metric.sizes(approach.start.z)[1])
        if self.metric.sizes(solved.z)[1] >= VANISHED * self._largest:
            self.scales = survey(self.nlp, solved)
        self._begin(solved, relaxed=False)
        self._noise = self.search.noise(solved)
        approach.rescale(self.barrier, self._last_mu(solved))
        if not approach.has_arrived:
            return point
        self.barrier.take_duals(approach.path.dual, self._last_mu(solved))
        solved = self._with_multipliers(solved)
        self._noise = self.search.noise(solved)
        self._gain = 0.0
        self._has_approached = True
        return solved

    def _step(self, point: Iterate) -> Step:
        point = self._rescaled(point)
        barrier = self.barrier
        direction = self._direction = self._find(point)
        barrier.check(point.z, direction.dv)
        self.directions.aim = 1.0
        model = self.directions.model
        self._noise = self.search.noise(point)
        noise = self._noise.merit
        gap = barrier.gap(model.v)
        straight = barrier.longest(model.v, direction.dv) > STRAIGHT

        self._has_searched = True
        length, first, end = self.search(model, direction, noise)
        barrier.check(end.z)
        barrier.update(model.v, direction.dv, barrier.variables(end))
        self.nlp.level.system.remember(point.z, end.z)
        end = self._with_multipliers(end, direction)
        self._watch_the_fall(point, end)

        undamped = self.damping.follow(direction, length, first)
        taken = Taken(direction, length, straight, gap, noise, end, self._stationarity(end))
        settled = self.schedule.follow(taken, self._last_mu(end)) and undamped
        settled = settled and not self._waits_for_multipliers(taken)
        self.stopping.note(direction.decrement, direction.rough, noise, settled)
        self._watch_the_progress(direction, length, end)
        return Step(direction.kind, length, point, end)

    def _watch_the_progress(self, direction: Direction, length: float, end: Iterate) -> None:
        """Raises ``Stop`` if another method is waiting, and several steps in a row have gained little."""
        slow = direction.rough and abs(direction.decrement) > SLOW_FALL * self._decrement
        self._decrement = abs(direction.decrement)
        hampered = slow or (length < SHORT and not self.barrier.weight)
        self._hampered = self._hampered + 1 if hampered else 0
        if 0 < self.nlp.settings.patience <= self._hampered:
            raise Stop(Reason.DIVERGED_LINE_SEARCH, end, NO_PROGRESS)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        if approach := self._approach:
            error = min(approach.path.mu / self._scale(step.end), 1) ** BARRIER_ORDER
            converged = approach.has_arrived and approach.has_settled
            return Estimate(error, reason=Reason.CONVERGED_SNORM_RELATIVE if converged else None)
        mu = self.barrier.mu if self.barrier.weight else 0.0
        return self.stopping.judge(self._change(step), step.length == 1, self._scale(step.end), mu)

    def _change(self, step: Step) -> float:
        """The relative one in the controls that the whole step would make."""
        return self._relative(self._direction.p, step.end)

    def _relative(self, p: np.ndarray, point: Iterate) -> float:
        metric = self.metric
        least = math.sqrt(self.nlp.rtol) * metric.field_sizes(self.scales.unit)
        sizes = np.maximum(metric.field_sizes(point.z), least)
        return metric.in_units(p * (self.nlp.layout.role == Role.CONTROL), sizes)

    def finish(self, point: Iterate) -> Step | Iterate:
        """At a stationary point: a step down from it, or else the point with its bounds and zeros made exact."""
        if self.nlp.traits.exact and self.nlp.settings.saddle != "ignore":
            if is_strictly_convex(self.nlp):
                self.nlp.level.conclude(True)
            elif step := self._leave_saddle(point):
                return step
        return self._crossed_over(point)

    def _crossed_over(self, point: Iterate) -> Iterate:
        if not self.barrier.weight:
            return point
        direction = self.directions.without_the_barrier(point, self.scales)
        if direction is None:
            return point
        arguments = self.search, self.directions.model, direction, self._noise.merit
        end = (self._has_approached and cross_over_and_solve(*arguments)) or cross_over(*arguments)
        return point if end is None else self._with_multipliers(end)

    def has_vanished(self, point: Iterate) -> bool:
        """Whether the control is zero to within the tolerance, beside the largest that it has been."""
        return bool(self.metric.sizes(point.z)[1] < self.nlp.rtol * self._largest)

    def unbounded(self, point: Iterate) -> Stop:
        return Stop(Reason.DIVERGED_LOCAL_MIN, point, str(self.fall))

    def _rescaled(self, point: Iterate) -> Iterate:
        """Take new scales from this point, if the old ones no longer hold."""
        metric = self.metric
        old = self.scales
        size = metric.sizes(point.z)[1]
        self._largest = max(self._largest, size)
        # The rounding errors grow where the path enters a region in which the equation is unstable.
        self._quietest = min(self._quietest, self._noise.merit or math.inf)
        noisy = self._noise.merit > NOISIER * self._quietest
        if size < VANISHED * self._largest or (old.hold_at(metric, point) and not noisy):
            return point
        self._quietest = math.inf
        new = self.scales = survey(self.nlp, point)
        if new.unstable != old.unstable:
            self.damping.shift = 0.0
        elif self.damping.shift:
            u = self.nlp.space.u
            self.damping.shift *= total(old.metric[u], metric.comm) / total(new.metric[u], metric.comm)
        self.barrier.rescale(new, self.barrier.variables(point))
        restarted = self.schedule.rescale(new, point)
        return self._with_multipliers(point) if restarted else point

    def _with_multipliers(self, point: Iterate, direction: Direction | None = None) -> Iterate:
        """The barrier's for the constraints, and the solution of the adjoint equation."""
        nlp = self.nlp
        state = self.state
        barrier = self.barrier
        unstable = is_unstable(nlp, self.scales)
        duals = barrier.duals()
        z = np.where(barrier.scalar, duals, point.z)
        if unstable and direction:  # so is the adjoint equation, but not the whole KKT system
            z[state.a] += direction.adjoint
        if anywhere((z != point.z).any(), nlp.comm):
            point = nlp.evaluate(z)
        if nlp.traits.exact and not unstable:
            z = point.z.copy()
            z[state.a] -= state.forward.solve((point.gradient + duals)[state.s], transpose=True)
            point = nlp.evaluate(z)
        stationarity = np.where(barrier.scalar | barrier.held, 0, self._left(point))
        return replace(point, residual=self.metric.dual_norm(stationarity))

    def _left(self, point: Iterate) -> np.ndarray:
        """The gradient of the Lagrangian, with the barrier's forces."""
        return point.gradient + self.barrier.duals()

    def _scale(self, point: Iterate) -> float:
        """Of the objective near its minimum. Where J itself is smaller, its digits count."""
        scale = self.scales.objective
        return min(scale, max(abs(point.objective), SMALLEST * scale))

    def _last_mu(self, point: Iterate) -> float:
        """The one whose error is the tolerance, unless rounding errors come first."""
        share = self.nlp.rtol ** (1 / BARRIER_ORDER)
        return max(share * self._scale(point), self._noise.fit)

    def _forcing(self, point: Iterate) -> float:
        """The tolerance of CG."""
        rtol = self.stopping.forcing(self._scale(point))
        if self.barrier.elastic and self.barrier.mu <= NEARLY * self._last_mu(point):
            rtol = min(rtol, MULTIPLIERS * self.nlp.rtol)  # they are only as accurate as the last step
        return rtol

    def _find(self, point: Iterate) -> Direction:
        rtol = self._forcing(point)
        gauss_newton = self._squares and self._gain > FAST
        stand_in = self._squares and self._gain > SLOW
        return self.directions.find(point, self.scales, self.damping.shift, rtol, gauss_newton, stand_in)

    def _watch_the_fall(self, start: Iterate, end: Iterate) -> None:
        """Raises ``Stop`` if J is unbounded below."""
        self._gain = (start.objective - end.objective) / (abs(start.objective) or 1.0)
        self.fall.values.append(end.objective)
        boundless = self._largest > BOUNDLESS * self._first_unit
        # On the way to a singular state operator, J runs out of digits first.
        digitless = self._noise.merit > DIGITLESS * abs(end.objective)
        if self.fall.is_plunging() and (boundless or digitless):
            raise self.unbounded(end)

    def _stationarity(self, point: Iterate) -> float:
        """What is left of the reduced gradient, times the controls' units."""
        left = np.abs(self._left(point)) * self.scales.unit * ~self.barrier.held
        return total(left[self.nlp.space.u], self.nlp.comm)

    def _waits_for_multipliers(self, step: Taken) -> bool:
        """Those of state bounds may be far off when the controls have settled. CG leaves them so."""
        stationary = step.left <= max(MULTIPLIERS * self.nlp.rtol * self.scales.objective, step.noise)
        if stationary or not (self.barrier.on_states and self._patience):
            return False
        self.directions.prefer_the_matrix()
        self._patience -= 1
        return True

    def _leave_saddle(self, point: Iterate) -> Step | None:
        """Or else tell the level whether the point is a minimum."""
        probe = self.directions.probe(point, self.scales)
        step = None
        if probe.curvature < -NEGLIGIBLE:
            step = self.search.escape(self.directions.model, probe.direction)
        if step and self.nlp.settings.saddle != "keep":
            return replace(step, end=self._with_multipliers(step.end))
        minimum = step is None
        self.nlp.level.conclude(minimum, NOT_UNIQUE if minimum and probe.flat else "")
        return None
