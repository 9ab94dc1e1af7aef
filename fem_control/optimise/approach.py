"""The quick way down the central path, for bounds on the controls and on the state.

The feasible path lowers μ only near the central path, and each of its steps must lower a merit function. These steps
are in the full space and heed neither rule, so they are fewer, but may go astray. The feasible path then starts again.
Otherwise it takes over at their end.
"""

from __future__ import annotations

import math

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise import first_point
from fem_control.optimise.barrier import Barrier
from fem_control.optimise.metric import Iterate
from fem_control.optimise.predictor_corrector import Limits, PredictorCorrector
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.scales import Scales
from fem_control.optimise.schedule import NEARLY
from fem_control.optimise.state_equation import state_equation
from fem_control.optimise.steps import Reason, Step, Stop

NEAR = 1e-2  # of a cold start's slacks and μ: those from a nearby optimum
ROOM = 0.25  # of how far the controls can move it: the least slack of a state bound at a cold start
CORRECTORS = {True: 5, False: 2}  # Gondzio's in a step, by whether there are factors to solve with
WINDOW = 5  # steps
STALLED = 0.5  # the sum of so many lengths: with less, the bounds cannot be met or the model is poor
MOST_STEPS = 50
EXTENSIONS = 2  # by new scales. Where the optimum is zero, they would follow it for ever.
RESCALED = 10.0  # times the last μ by new scales: the scales are not exact enough to ask for less


class Approach:
    """From near an ``origin`` whose state is solved. The ``barrier`` has the bounds, and no other terms.

    :arg warm: whether the origin comes from a nearby optimum.

    :ivar start: the first iterate, whose controls are well inside their bounds.
    :ivar has_arrived: whether the last step has reached the end of the path.
    :ivar has_settled: whether Newton's method has nothing left to gain there.
    """

    def __init__(self, nlp: NonlinearProgramme, barrier: Barrier, scales: Scales, origin: Iterate, warm: bool) -> None:
        self.nlp = nlp
        self.origin = origin
        self.held = barrier.held
        share = NEAR if warm else 1.0
        self.start = _with_adjoint(nlp, first_point.moved_inside(nlp, origin, share * scales.unit))
        self.path = self._first_variables(_limits(barrier), scales, share)
        self.has_arrived = False
        self.has_settled = False
        self._lengths: list[float] = []
        self._extensions = 0

    @staticmethod
    def suits(nlp: NonlinearProgramme) -> bool:
        """Whether the KKT matrix finds the steps, the state operator is free of controls, and all terms are bounds."""
        level = nlp.level
        if not nlp.traits.exact or nlp.traits.fitting or nlp.settings.steps != "kkt" or level.is_restarted:
            return False
        if level.system.cells is not None or Role.CONSTRAINT in nlp.metric.roles:
            return False
        return not anywhere(nlp.metric.sparsity.any(), nlp.comm)

    def _first_variables(self, limits: Limits, scales: Scales, share: float) -> PredictorCorrector:
        """Each dual variable bears the force against its bound, and as much more as J could fall within the slacks."""
        nlp = self.nlp
        unit = scales.unit[limits.at]
        reach = scales.reach[limits.at]
        moves = np.where(reach > 0, reach, unit)  # a state's unit has its offset in it
        on_state = nlp.layout.role[limits.at] == Role.STATE
        distance = limits.distance(self.start.z)
        slack = np.where(on_state, np.maximum(np.abs(distance), ROOM * share * moves), distance)
        force = np.where(on_state, 0, limits.sign * self.start.gradient[limits.at])
        fall = max(total(np.abs(force) * np.minimum(slack, unit), nlp.comm), share * scales.objective)
        dual = np.maximum(force, 0) + fall / total(limits.weight, nlp.comm) * limits.weight / slack
        return PredictorCorrector(limits, slack, dual, nlp.layout.size, CORRECTORS[nlp.level.is_direct], nlp.comm)

    def rescale(self, barrier: Barrier, last: float) -> None:
        """The scales of a poor guess may have set the ``last`` μ, and the least slacks, far too high."""
        self.path.limits = _limits(barrier)
        if self.path.mu > RESCALED * last:
            self._extensions += 1
            self.has_arrived = self._extensions > EXTENSIONS
            self.has_settled = False

    def step(self, point: Iterate, last: float) -> Step:
        """Towards the ``last`` μ. Raises ``Stop`` if it has gone astray."""
        nlp = self.nlp
        metric = nlp.metric
        path = self.path
        lengths = self._lengths
        if len(lengths) >= MOST_STEPS or (len(lengths) >= WINDOW and sum(lengths[-WINDOW:]) < STALLED):
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        jacobian = nlp.level.linearise(point.z)
        stiffness = path.stiffness()
        matrix = jacobian.modified(self.held, stiffness)

        def solve(rhs: np.ndarray) -> np.ndarray:
            return nlp.solve(matrix, rhs * ~self.held) * ~self.held

        def again(rhs: np.ndarray) -> np.ndarray:
            with nlp.uncounted():
                return solve(rhs)

        path.correctors = CORRECTORS[nlp.level.is_direct]  # multigrid may have given way to factors
        change, primal, dual = path.step(point.z, point.gradient, solve, again, last)
        p = change.p * metric.primal
        if not metric.dot(p, jacobian.apply(p) + stiffness * p) >= 0:  # it may lead to a maximum
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        end = nlp.evaluate(metric.clip(point.z + np.where(metric.primal, primal, dual) * change.p))
        if not math.isfinite(end.residual + end.objective):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)
        lengths.append(min(primal, dual))
        self.has_arrived = path.mu <= NEARLY * last
        self.has_settled = nlp.traits.linear or metric.relative(p, end.z) <= math.sqrt(nlp.rtol)
        residual = metric.dual_norm((end.gradient - path.forces()) * ~self.held)
        return Step("predictor-corrector", primal, point, Iterate(end.z, end.gradient, end.objective, residual))


def _limits(barrier: Barrier) -> Limits:
    parts = barrier.parts
    return Limits(
        at=np.concatenate([part.at for part in parts]),
        sign=-np.concatenate([part.sign for part in parts]),
        bound=np.concatenate([part.offset for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        least=np.concatenate([part.least for part in parts]),
    )


def _with_adjoint(nlp: NonlinearProgramme, point: Iterate) -> Iterate:
    """With the multipliers of J alone, at a point whose state has just been solved."""
    state = state_equation(nlp)
    z = point.z.copy()
    z[state.a] -= state.forward.solve(point.gradient[state.s], transpose=True)
    return nlp.evaluate(z)
