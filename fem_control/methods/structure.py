"""What the forms of a step tell about the method that will suit its horizon."""

from __future__ import annotations

import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type

from fem_control.kkt.fields import Role
from fem_control.kkt.horizon.layout import SHARED
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.horizon.system import SpaceTimeSystem


def carries_waves(step: Step) -> bool:
    """Whether several fields evolve, and not each of them diffuses by an equation of its own.

    A wave's velocity does not diffuse, nor a sound's pressure. Under viscous damping it shares the displacement's.
    """
    in_equations = set()
    diffusing = set()
    for block in step.lagrangian.blocks:
        fields = {block.row.field, block.column.field}
        if any(field.role == Role.ADJOINT for field in fields):
            in_equations |= fields
            if _differentiates_both_arguments(block.form):
                diffusing |= fields
    evolving = {lag.field for lag in step.lags if lag.past in in_equations and lag.field.role == Role.STATE}
    evolving = {field for field in evolving if not field.real}
    roles = [field.role for field in diffusing - step.pasts]
    each_diffuses = evolving <= diffusing and roles.count(Role.STATE) <= roles.count(Role.ADJOINT)
    return len(evolving) > 1 and not each_diffuses


def _differentiates_both_arguments(form: ufl.Form) -> bool:
    gradients = extract_type(form, ufl.classes.Grad)
    return len({argument.number() for gradient in gradients for argument in extract_arguments(gradient)}) == 2


def ties_a_static_control_to_the_state(system: SpaceTimeSystem) -> bool:
    """Whether a cost at a single time has a term in both, as a penalty on the gap between start and end has."""
    step = system.step
    static = {field for field in step.controls if system.layout.scopes.get(field) == SHARED}
    for block, cost in step.blocks:
        fields = {block.row.field, block.column.field}
        if cost >= 0 and fields & static and any(field.role == Role.STATE for field in fields):
            return True
    return False
