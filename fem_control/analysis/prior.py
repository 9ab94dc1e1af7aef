"""The prior that a user gives to ``posterior``: its terms, and its Hessian."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple, TypeAlias

import scipy.sparse as sp
import ufl
from firedrake import Function
from firedrake.petsc import PETSc

from fem_control.discretisation.copies import Copies
from fem_control.errors import ProblemError
from fem_control.kkt import terms
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.functional import BlockSum, control_blocks, translated
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import from_rows
from fem_control.problem import forms
from fem_control.problem.aliases import Expr
from fem_control.problem.functions import is_real, parts, view_path
from fem_control.problem.integrals import as_form, found_in
from fem_control.problem.priors import MaternPrior

Term: TypeAlias = ufl.Form | Expr | MaternPrior
Prior: TypeAlias = Term | Sequence[Term] | None


class Reported(NamedTuple):
    """A function of the user's, with the fields that stand for it."""

    function: Function
    fields: list[Field]


def read_prior(prior: Prior, copies: Copies) -> tuple[ufl.Form, list[Reported]]:
    """Its form, and what is reported for each control: the field of a ``MaternPrior`` in place of its noise."""
    model = copies.model
    reported = {u: Reported(u, model.groups[u]) for u in copies.controls}
    if prior is None:
        prior = []
    found = []
    for term in prior if isinstance(prior, list | tuple) else [prior]:
        if isinstance(term, MaternPrior):
            path = view_path(term.field, model.problem.state)
            if term.noise not in reported or not path:
                raise ProblemError("This MaternPrior is not in the problem. Solve prior.added_to(problem).")
            reported[term.noise] = Reported(term.field, [model.states[path[0]]])
            found.append(term.form)
        else:
            found.append(as_form(term))
    if not all(isinstance(form, ufl.Form) and not form.arguments() for form in found):
        raise ProblemError("The prior must be a 0-form in the controls, a MaternPrior, or a list of these.")
    if not found:
        for control in copies.controls:
            if not all(map(is_real, parts(control))):
                raise ProblemError(
                    f"Only scalar controls can do without a prior, and {control.name()} is a field. "
                    "Give J's terms that are its prior's."
                )
    return forms.add(found), list(reported.values())


def prior_hessian(form: ufl.Form, copies: Copies) -> PETSc.Mat:
    """R, by the controls' unknowns. Each term counts as often as the objective has it."""
    model = copies.model
    layout = copies.system.layout
    entries = layout.where(Role.CONTROL)
    if form.empty():
        nothing = sp.csr_array((len(entries), layout.comm.allreduce(len(entries))))
        return from_rows(nothing, len(entries), layout.comm)
    _check_variables(copies.prior_in_the_block(form), model)
    by_weights: dict[tuple[float, ...], list[ufl.Integral]] = {}
    for term in form.integrals():
        by_weights.setdefault(copies.weights_of(term), []).append(term)

    with ExitStack() as stack:
        hessians = {}
        for weights, alike in by_weights.items():
            own, _ = stack.enter_context(translated(model, copies.prior_in_the_block(ufl.Form(alike))))
            blocks = control_blocks(model, own)
            if blocks:
                hessians[weights] = BlockSum(copies.block.layout, blocks)
        if not hessians:
            raise ProblemError(
                "The prior has no second derivative by a control. Give J's quadratic terms in the controls."
            )

        def matrices(n: int) -> Iterator[tuple[float, PETSc.Mat]]:
            copies.load(n)
            for weights, hessian in hessians.items():
                if weights[n]:
                    yield weights[n], hessian()

        return copies.assemble(matrices, entries)


def _check_variables(form: ufl.Form, model: UserModel) -> None:
    with translated(model, form) as (own, _):
        present = forms.data_of(own)
        holds_the_state = any(v.function in present for v in terms.variables(model) if v.field.role != Role.CONTROL)
    if holds_the_state or any(map(model.problem.holds_unknowns, found_in([form]))):
        raise ProblemError(
            "The prior holds the state, or an integral of the unknowns. Give only J's terms in the controls alone."
        )
