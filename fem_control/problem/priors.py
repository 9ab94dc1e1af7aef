"""The Matérn prior whose precision is the square of an elliptic operator: the bi-Laplacian prior."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, overload

import ufl
from firedrake import Function, FunctionSpace, MixedFunctionSpace, TestFunction
from pyop2 import op2
from ufl import grad, inner

from fem_control.errors import ProblemError
from fem_control.problem import forms, noise
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import is_mixed, parts
from fem_control.problem.horizon import Horizon
from fem_control.problem.rewriting import Rewriting, obstacle

ROBIN = 1 / 1.42  # of κ: with ∂m/∂n + ROBIN κ m = 0 the variance on the boundary is near that inside


class MaternPrior:
    """The Gaussian field m with γ (κ² - Δ)(m - mean) = w, for white noise w. Its smoothness is ν = 2 - d/2.

    :arg field: m, a control in a continuous space. The components of a vector are independent.
    :arg variance: σ² = Γ(ν) / ((4π)^(d/2) κ^(2ν) γ²), at each point.
    :arg length: √(8ν)/κ, the distance at which the correlation has fallen to about 0.14.

    ``noise`` is w, and ``form`` the negative log density, ½ ∫ w².
    """

    def __init__(self, field: Function, variance: Any, length: Any, mean: Any = None) -> None:
        if not isinstance(field, Function) or is_mixed(field) or field.ufl_element().family() not in ("Lagrange", "Q"):
            raise ProblemError("A MaternPrior needs a Function in a continuous Lagrange space.")
        for name, value in (("variance", variance), ("length", length)):
            if not (0 < float(value) < math.inf if isinstance(value, Real) else getattr(value, "ufl_shape", 0) == ()):
                raise ProblemError(f"The {name} of a MaternPrior must be a positive number, or a scalar expression.")
        if mean is not None and getattr(mean, "ufl_shape", () if isinstance(mean, Real) else None) != field.ufl_shape:
            raise ProblemError(f"The mean of a MaternPrior must have the field's shape, {field.ufl_shape}.")
        self.field, self.variance, self.length, self.mean = field, variance, length, mean
        self.mesh = field.function_space().mesh()
        self.noise = Function(FunctionSpace(self.mesh, field.ufl_element()), name=f"noise of {field.name()}")
        noise.FIELDS[self.noise] = field
        self.form = inner(self.noise, self.noise) / 2 * ufl.dx(self.mesh)

    def equation(self, m: Any, test: Any) -> ufl.Form:
        d, mesh = self.mesh.topological_dimension, self.mesh
        nu = 2 - d / 2
        kappa = math.sqrt(8 * nu) / self.length
        gamma = (math.gamma(nu) / (4 * math.pi) ** (d / 2) / self.variance) ** 0.5 / kappa**nu
        m = m if self.mean is None else m - self.mean
        ds = ufl.ds_v(mesh) + ufl.ds_t(mesh) + ufl.ds_b(mesh) if mesh.extruded else ufl.ds(mesh)
        inside = inner(grad(m), grad(test)) + kappa**2 * inner(m, test) - inner(self.noise, test) / gamma
        return inside * ufl.dx(mesh) + ROBIN * kappa * inner(m, test) * ds

    @overload
    def added_to(self, problem: ControlProblem) -> ControlProblem: ...

    @overload
    def added_to(self, problem: Horizon) -> Horizon: ...

    def added_to(self, problem: ControlProblem | Horizon) -> ControlProblem | Horizon:
        """The problem with this prior's density in J. Over a horizon in which the field is static, that counts once.

        No form in m alone is that density. So m becomes the last field of the state, and w takes its place among the
        controls. The new state shares its memory with the old one and with m, so a solve leaves the optimum in them.
        """
        if isinstance(problem, Horizon):
            return problem.with_field(self.added_to(problem.problem))
        if not isinstance(problem, ControlProblem) or self.field not in problem.controls:
            raise ProblemError("added_to needs a ControlProblem or a Horizon of which the prior's field is a control.")
        k, y, m = problem.controls.index(self.field), problem.state, self.field
        what = obstacle(problem) or ("sparsity of its field" if problem.sparsity[k] is not None else None)
        if what or any(problem.subject(bc) is m for bc in problem.bcs):
            raise ProblemError(f"A MaternPrior cannot be added to a problem with {what or 'a condition on its field'}.")
        fields = [*parts(y), m]
        named = zip(fields, (V.name for V in (*y.function_space(), m.function_space())), strict=True)
        Z = MixedFunctionSpace([FunctionSpace(self.mesh, f.ufl_element(), name=n) for f, n in named])
        state = Function(Z, val=op2.MixedDat([f.dat for f in fields]), name=y.name())
        for part, old in zip(state.subfunctions, [*(y.subfunctions if len(fields) > 2 else [y]), m], strict=True):
            part.rename(old.name())

        def halves(whole: Any) -> tuple[Any, Any]:
            pieces, n = forms.components(whole), y.function_space().value_size
            return forms.shaped(pieces[:n], y.ufl_shape), forms.shaped(pieces[n:], m.ufl_shape)

        (new_y, new_m), (v, s) = halves(state), halves(TestFunction(Z))
        new = Rewriting(problem, {y: new_y, m: new_m}, v, lambda f, i: _space(f, Z if f is y else None, i))
        return ControlProblem(
            new(problem.J) + self.form,
            new(problem.F) + self.equation(new_m, s),
            state=state,
            control=[self.noise if u is m else u for u in problem.controls],
            bcs=new.conditions(),
            bounds=[(None, None) if i == k else pair for i, pair in enumerate(problem.bounds)],
            state_bounds=[*problem.state_bounds, problem.bounds[k]],
            constraints=list(map(new, problem.constraints)),
            inequalities=[new(g) if isinstance(g, ufl.Form) else ufl.le(new(g), 0) for g in problem.inequalities],
            sparsity=list(problem.sparsity),
            nullspace=new.nullspace(state),
        )


def _space(f: Function, within: Any, i: int) -> Any:
    V = within or f.function_space()
    return V.sub(i) if len(V) > 1 else V
