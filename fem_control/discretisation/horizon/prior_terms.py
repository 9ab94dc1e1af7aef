"""How a term of a prior counts in a horizon: integrated over time if it is in J, and once for each cost that has it."""

from __future__ import annotations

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


def weights_of(term: ufl.Form, in_a_step: ufl.Form, horizon: Horizon, path: Path) -> np.ndarray:
    """Its factor at each step.

    :arg term: one integral, as the user wrote it.
    :arg in_a_step: the same, with differences in place of ``Dt``.
    """
    weights = np.zeros(len(horizon.grid))
    for time, cost in horizon.costs.items():
        n, _ = horizon.grid.locate(time) or (0, 0)
        weights[n] += _holds(cost, term)
    if _holds(noise.split_densities(horizon.problem.J, horizon.static)[1], term):
        weights += path.layout.quadrature
    return weights if weights.any() else _by_curvature(term, in_a_step, path)


def is_running(term: ufl.Form, horizon: Horizon) -> bool:
    """Whether a term counts at the stages of a step, and not at its end."""
    return _holds(horizon.problem.J, term) or not any(_holds(cost, term) for cost in horizon.costs.values())


def _holds(form: ufl.Form | None, term: ufl.Form) -> bool:
    return form is not None and all(integral in form.integrals() for integral in term.integrals())


def _by_curvature(term: ufl.Form, in_a_step: ufl.Form, path: Path) -> np.ndarray:
    """The objective may have the term in other words, or inside a longer integrand.

    Then it is in a part of the objective that has at least its curvature, and of several in those that have the least.
    """
    layout = path.layout
    probes = _probes(path)
    own = _of_the_term(in_a_step, path, probes)
    if not own.any():  # a term that is linear, and so no part of the prior's Hessian
        return np.zeros(layout.steps)
    running, once = _of_the_objective(path, probes)
    places = np.vstack([layout.quadrature, np.eye(layout.steps)])
    curvatures = [layout.quadrature @ running, *once]
    excess = np.array([_excess(whole, part) for whole, part in zip(curvatures, places @ own, strict=True)])
    if np.isinf(excess).all():
        raise ProblemError(
            f"The prior has a term that is neither in J nor in final or at: {term}. "
            "Give the prior's terms as the objective has them."
        )
    return places[excess <= excess.min() + EQUAL].sum(axis=0)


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
    """Its curvatures, with a row for each step and a column for each probe."""
    model = path.step.finest.model
    found = np.zeros((path.layout.steps, len(probes)))
    with translated(model, term) as (own, _):
        blocks = control_blocks(model, own)
        if not blocks:
            return found
        hessian = BlockSum(path.layout.step, blocks)
        for n in range(path.layout.steps):
            path.load(n)
            found[n] = _curvatures(hessian(), probes)
    return found


def _of_the_objective(path: Path, probes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The same of J, and of the costs at single times."""
    layout = path.layout
    by_cost: dict[int, list[Block]] = {}
    for block, cost in path.step.regularisation:
        by_cost.setdefault(cost, []).append(block)
    hessians = {cost: BlockSum(layout.step, blocks) for cost, blocks in by_cost.items()}
    running = np.zeros((layout.steps, len(probes)))
    once = np.zeros_like(running)
    for n in range(layout.steps):
        path.load(n)
        for cost in sorted(path.factors(n).keys() & hessians.keys()):
            found = running if cost == RUNNING else once
            found[n] += _curvatures(hessians[cost](), probes)
    return running, once


def _curvatures(hessian: PETSc.Mat, probes: list[np.ndarray]) -> list[float]:
    comm = hessian.comm.tompi4py()
    return [total(x * product(hessian, x), comm) for x in probes]
