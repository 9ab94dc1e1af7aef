"""The dual-weighted residual estimate of the error in the optimal value.

Becker, Kapp and Rannacher ("Adaptive finite element methods for optimal control of partial differential equations:
basic concept") apply the trapezoidal rule to the Lagrangian between the computed z = (y, u, λ) and the true z*:

    J* - J = ½ (∇L(z) + ∇L(z*))·(z* - z) + a cubic remainder.

∇L(z) holds the residuals of the adjoint, the control and the state equation. ∇L(z*) is zero but for the forces of
Dirichlet conditions and active bounds. In the place of z* stands the optimum in richer spaces.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from firedrake import Function, FunctionSpace

from fem_control import display
from fem_control.analysis.carrying import counterparts, interpolated
from fem_control.discretisation.copies import Copies
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.values import Values, holding
from fem_control.linalg.parallel import total
from fem_control.problem import nodes

#: The equation that is the Lagrangian's derivative by each kind of unknown.
EQUATIONS = {Role.ADJOINT: "state", Role.STATE: "adjoint", Role.CONTROL: "control", Role.CONSTRAINT: "state"}


@dataclass(repr=False)
class ErrorEstimate:
    """
    ``objective`` estimates the true optimal value less the computed one. It is the sum of the ``parts``: the weighted
    residuals of the ``"state"``, ``"adjoint"`` and ``"control"`` equations, and the error of the ``"quadrature"``.
    ``indicators`` holds the size of each cell's share, in DG0.
    """

    objective: float
    indicators: Function
    parts: dict[str, float]

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {value:.2e}" for name, value in self.parts.items())
        return f"The true optimal value less the computed one is about {self.objective:.3e} ({shares})"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return display.facts("The true optimal value less the computed one", {"estimate": self.objective} | self.parts)


def estimate(optimum: Copies, richer: Copies, start: Values) -> ErrorEstimate:
    """``start`` is the optimum in the fields of the richer model."""
    model = richer.model
    comm = model.comm
    better = richer.values(0)
    value, residual = _lagrangian(richer, start)
    _, forces = _lagrangian(richer, better)
    parts = dict.fromkeys(EQUATIONS.values(), 0.0)
    parts["quadrature"] = value - optimum.objective()
    cells = np.zeros(model.mesh.cell_set.size)
    coarse = counterparts(optimum.model, model)
    linked = {link.control for link in model.links}
    for field in model.fields:
        mean = (residual[field] + forces[field]) / 2
        weight = better[field] - start[field]
        parts[EQUATIONS[field.role]] += total(mean * weight, comm)
        if field.real or field.space.mesh() is not model.mesh:
            continue
        # The residual vanishes on the original space, so the weight's part there is only noise to the cells. That is
        # not so where a bound is active.
        if field in coarse and (field.bounds is None or field in linked):
            V = coarse[field].space
            W = field.space
            weight = weight - interpolated(V, interpolated(W, weight, V), W)
        cells += _by_cell(field, mean * weight)
    indicators = Function(FunctionSpace(model.mesh, "DG", 0), name="indicators")
    indicators.dat.data[nodes.cell_nodes(indicators.function_space())[:, 0]] = np.abs(cells)
    return ErrorEstimate(sum(parts.values()), indicators, parts)


def _lagrangian(optimum: Copies, values: Values) -> tuple[float, Values]:
    """L, and its derivative by every degree of freedom, the fixed ones too."""
    model = optimum.model
    lagrangian = optimum.block.lagrangian
    gradient = {field: np.zeros(field.size) for field in model.fields}
    with holding(model, values):
        for term in lagrangian.gradients:
            gradient[term.row.field] += term()
        equations = [gradient[field] @ values[field] for field in model.fields if not field.primal]
        return lagrangian.objective() + total(equations, model.comm), gradient


def _by_cell(field: Field, shares: np.ndarray) -> np.ndarray:
    """Each degree of freedom's share, divided equally among its cells."""
    dofs = field.width * nodes.cell_nodes(field.space)[:, :, None] + np.arange(field.width)
    counts = np.bincount(dofs.ravel(), minlength=len(field.with_halo(shares))).astype(float)
    np.add.at(counts, field.halo.asked, field.halo.send(counts[field.size :]))
    return field.with_halo(shares / counts[: field.size])[dofs].sum(axis=(1, 2))
