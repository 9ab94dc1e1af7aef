"""How a term of a prior counts in a horizon: integrated over time if it is in J, and once for each cost that has it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.functional import BlockSum, control_blocks, translated
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.terms import Block
from fem_control.linalg.parallel import product, total
from fem_control.problem import noise
from fem_control.problem.horizon import Horizon

EQUAL = 1e-6  # curvatures that differ by less, relatively, are the same
RIPPLE = 1e-3  # on a constant: a term in gradients then has a curvature above its rounding errors


class Objective(NamedTuple):
    """As the user wrote it: what is integrated over time, the costs in each step, and what a study adds once."""

    running: ufl.Form
    at: Mapping[int, Sequence[ufl.Form]]
    once: ufl.Form | None = None

    @classmethod
    def of(cls, horizon: Horizon) -> Objective:
        at: dict[int, list[ufl.Form]] = {}
        for time, cost in horizon.costs.items():
            n, _ = horizon.grid.locate(time) or (0, 0)
            at.setdefault(n, []).append(cost)
        return cls(noise.split_densities(horizon.problem.J, horizon.static)[1], at)

    def is_running(self, term: ufl.Form) -> bool:
        """Whether a term counts at the stages of a step, and not at its end."""
        others = [self.once, *itertools.chain.from_iterable(self.at.values())]
        return _holds(self.running, term) or not any(_holds(cost, term) for cost in others)


class Counts(NamedTuple):
    """A term's factor in each of a chain's ``steps``, and in what a study adds ``once``."""

    steps: np.ndarray
    once: float


def counts_of(term: ufl.Form, in_a_step: ufl.Form, objective: Objective, path: Path) -> Counts:
    """
    :arg term: one integral, as the user wrote it.
    :arg in_a_step: the same, with differences in place of ``Dt``.
    """
    steps = path.schedule.grid.weights * _holds(objective.running, term)
    for n, costs in objective.at.items():
        steps[n] += sum(_holds(cost, term) for cost in costs)
    once = float(_holds(objective.once, term))
    return Counts(steps, once) if steps.any() or once else _by_curvature(term, in_a_step, path)


def _holds(form: ufl.Form | None, term: ufl.Form) -> bool:
    return form is not None and all(integral in form.integrals() for integral in term.integrals())


def _by_curvature(term: ufl.Form, in_a_step: ufl.Form, path: Path) -> Counts:
    """The objective may have the term in other words, or inside a longer integrand.

    Then it is in a part of the objective that has at least its curvature, and of several in those that have the least.
    """
    weights = path.schedule.grid.weights
    probes = _probes(path)
    own = _of_the_term(in_a_step, path, probes)
    if not own.any():  # a term that is linear, and so no part of the prior's Hessian
        return Counts(np.zeros(len(weights)), 0.0)
    running, at, once = _of_the_objective(path, probes)
    pairs = zip([weights @ running, *at, once], [weights @ own, *own, own[-1]], strict=True)
    excess = np.array([_excess(whole, part) for whole, part in pairs])
    if np.isinf(excess).all():
        raise ProblemError(
            f"The prior has a term that is neither in J nor in final, at or once: {term}. "
            "Give the prior's terms as the objective has them."
        )
    chosen = excess <= excess.min() + EQUAL
    return Counts(weights * chosen[0] + chosen[1:-1], float(chosen[-1]))


def _excess(whole: np.ndarray, part: np.ndarray) -> float:
    """By what fraction some curvatures exceed those of a part of them. It is infinite if that is no part."""
    felt = part > 0
    ratios = whole[felt] / part[felt]
    if not felt.any() or ratios.min() < 1 - EQUAL:
        return np.inf
    return float(ratios.max() - 1)


def _probes(path: Path) -> list[np.ndarray]:
    """Step vectors: a rough one and a smooth one for each field of the controls."""
    one = path.layout.step
    random = np.random.default_rng(one.comm.rank)
    probes = []
    for field in path.step.controls:
        rough = random.standard_normal(field.size)
        probes.append(one.gather({field: rough}))
        probes.append(one.gather({field: 1 + RIPPLE * rough}))
    return probes


def _of_the_term(term: ufl.Form, path: Path, probes: list[np.ndarray]) -> np.ndarray:
    """Its curvatures, with a row for each step of the first chain, and a column for each probe."""
    model = path.step.finest.model
    found = np.zeros((path.chains.length, len(probes)))
    with translated(model, term) as (own, _):
        blocks = control_blocks(model, own)
        if not blocks:
            return found
        hessian = BlockSum(path.layout.step, blocks)
        for n in path.chains.copies(0):
            path.load(n)
            found[n] = _curvatures(hessian(), probes)
    return found


def _of_the_objective(path: Path, probes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same of J and of the costs at single times; and one row for what a study adds once."""
    by_cost: dict[int, list[Block]] = {}
    for block, cost in path.step.regularisation:
        by_cost.setdefault(cost, []).append(block)
    hessians = {cost: BlockSum(path.layout.step, blocks) for cost, blocks in by_cost.items()}
    common = {k for k, cost in enumerate(path.step.problem.costs) if cost.once}
    running = np.zeros((path.chains.length, len(probes)))
    at = np.zeros_like(running)
    for n in path.chains.copies(0):
        path.load(n)
        for cost in sorted(path.factors(n).keys() & hessians.keys() - common):
            found = running if cost == RUNNING else at
            found[n] += _curvatures(hessians[cost](), probes)
    once = np.zeros(len(probes))
    for cost in sorted(common & hessians.keys()):
        once += _curvatures(hessians[cost](), probes)
    return running, at, once


def _curvatures(hessian: PETSc.Mat, probes: list[np.ndarray]) -> list[float]:
    comm = hessian.comm.tompi4py()
    return [total(x * product(hessian, x), comm) for x in probes]
