"""A solution between the ends of the steps, by the scheme's own interpolant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from firedrake import Function

from fem_control.problem.functions import named_like, parts, read, write
from fem_control.problem.integrators import Integrator, Lengths, Place, Track
from fem_control.results.solution import Solution

Limits: TypeAlias = Sequence[tuple[np.ndarray, np.ndarray] | None]  # the bounds of each field of a control


@dataclass(kw_only=True, repr=False)
class Node(Solution):
    """A step's unknowns of one number: at that node the fields with a derivative, and at that stage all else.

    :ivar limits: those of each control, if it is an optimum.
    """

    limits: Sequence[Limits] = ()


@dataclass(frozen=True)
class DenseOutput:
    """
    :ivar state: the order of the highest derivative in time of each of its fields.
    :ivar controls: the same for each control; ``None`` for a static one.
    """

    integrator: Integrator
    state: Sequence[int]
    controls: Sequence[int | None]

    def at(self, place: Place, lengths: Lengths, step: Solution, earlier: Sequence[Solution]) -> Solution:
        """Within a ``step``. It has the multipliers of the nearest stage.

        :arg earlier: the ends of the steps before, the last of them first.
        """
        integrator = self.integrator
        nodes = step.nodes or (step,)
        distances = [abs(stage.theta - place.theta) for stage in integrator.stages]
        nearest = nodes[int(np.argmin(distances)) if place.stage is None else place.stage]

        def interpolant(chosen: Callable[[Solution], Function], orders: Sequence[int], rate: bool = False) -> Function:
            found = named_like(chosen(step))
            for i, order in enumerate(orders):
                now = [chosen(node).dat[i].data_ro for node in nodes]
                past = [(chosen(each) or found).dat[i].data_ro for each in earlier]
                rates = [each.velocity.dat[i].data_ro for each in (step, *earlier)] if order == 2 else []  # type: ignore[union-attr]
                if order == 2 or not rate:
                    formula = integrator.rate if rate else integrator.value
                    found.dat[i].data[...] = formula(Track(order, now, past, rates), place, lengths)
            return found

        controls = list(step.controls)
        for k, order in enumerate(self.controls):
            if order is not None:
                controls[k] = interpolant(lambda each, k=k: each.controls[k], [order] * len(controls[k].dat))  # type: ignore[misc]
                clip(controls[k], [node.limits[k] for node in nodes if isinstance(node, Node) and node.limits])
        found = Solution(**{name: getattr(nearest, name) for name in Solution.__dataclass_fields__})
        return replace(
            found,
            objective=None,
            state=interpolant(lambda each: each.state, self.state),
            controls=tuple(controls),
            adjoint=step.adjoint and interpolant(lambda each: each.adjoint, [0] * len(self.state)),
            velocity=step.velocity and interpolant(lambda each: each.state, self.state, rate=True),
            nodes=(),
        )


def clip(control: Function, limits: Sequence[Limits]) -> None:
    """A polynomial through the stages may pass the bounds that they have."""
    for i, bounds in enumerate(zip(*limits, strict=True)):
        if bounds[0] is not None:
            lower = np.min([each[0] for each in bounds], axis=0)
            upper = np.max([each[1] for each in bounds], axis=0)
            field = parts(control)[i]
            write(field, np.clip(read(field), lower, upper))
