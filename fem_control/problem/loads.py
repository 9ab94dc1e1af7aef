"""Terms that are not integrals, such as an assembled ``Cofunction``, rewritten as integrals."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.linalg.options import isolated
from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms, quadrature
from fem_control.problem.aliases import Datum, Expr, Space
from fem_control.problem.functions import fingerprint, is_real, read, write

# A mass matrix is well conditioned once its diagonal is scaled, so this reaches rounding errors.
MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0.0, "mat_type": "aij"}


class Load(fd.Function):
    """The function r with ⟨r, v⟩ = b(v) for all v, for one field of a ``Cofunction`` b."""

    given: fd.Cofunction
    _seen: tuple[int, int] | None = None

    @classmethod
    def of(cls, space: Space, given: fd.Cofunction) -> Load:
        load = cls(space, name="load")
        load.given = given
        load.follow()
        return load

    def times(self, a: Expr, b: Expr) -> ufl.Form:
        """⟨a, b⟩, always by the same quadrature."""
        V = self.function_space()
        model = forms.finalise(forms.pin_quadrature(quadrature.mass(self, self, V)), affine=False)
        pairs = zip(quadrature.mass(a, b, V).integrals(), model.integrals(), strict=True)
        return ufl.Form([integral.reconstruct(metadata=like.metadata()) for integral, like in pairs])

    def follow(self) -> None:
        """Take up the present values of the ``Cofunction``."""
        V = self.function_space()
        seen = fingerprint(self.given), fingerprint(V.mesh().coordinates)
        if not anywhere(seen != self._seen, V.comm):
            return
        with stop_annotating(), isolated():
            if is_real(self):
                volume = fd.assemble(self.times(ufl.as_ufl(1.0), ufl.as_ufl(1.0)))
                write(self, self.given.dat.data_ro.reshape(-1) / volume)
            else:
                matrix = fd.assemble(self.times(fd.TrialFunction(V), fd.TestFunction(V)))
                solution = fd.Function(V)
                try:
                    fd.solve(matrix, solution, self.given, solver_parameters=MASS_SOLVER)
                except fd.ConvergenceError:
                    raise ProblemError("A Cofunction in a form holds NaN or infinity. Give it finite values.") from None
                write(self, read(solution))
        self._seen = seen


def as_integrals(form: ufl.BaseForm) -> ufl.Form:
    """A sum of forms, ``Cofunction``s and adjoint interpolations as one ``Form``. Anything else is left as it is."""
    if isinstance(form, ufl.Form) or not isinstance(form, ufl.BaseForm) or len(form.arguments()) > 1:
        return form
    return _applied(form, next(iter(form.arguments()), None))


def _applied(dual: ufl.BaseForm, value: Expr | None) -> ufl.Form:
    """With ``value`` in the place of its argument, if it has one."""
    if isinstance(dual, ufl.Form):
        return ufl.replace(dual, {a: value for a in dual.arguments() if a is not value})
    if isinstance(dual, ufl.FormSum):
        integrals = []
        for weight, term in zip(dual.weights(), dual.components(), strict=True):
            for integral in _applied(term, value).integrals():
                integrals.append(integral.reconstruct(weight * integral.integrand()))
        return ufl.Form(integrals)
    if isinstance(dual, ufl.ZeroBaseForm):
        return ufl.Form([])
    if isinstance(dual, fd.Cofunction):
        loads = []
        for field, dat in zip(dual.function_space().dual(), dual.dat, strict=True):
            V = field.collapse()
            loads.append(Load.of(V, fd.Cofunction(V.dual(), val=dat)))
        pieces = ufl.split(value) if len(loads) > 1 else (value,)
        return forms.add(load.times(load, piece) for load, piece in zip(loads, pieces, strict=True))
    if isinstance(dual, ufl.Action) and isinstance(dual.right(), fd.Function):
        return _applied(dual.left(), dual.right())
    if isinstance(dual, fd.Interpolate) and not isinstance(dual.argument_slots()[0], ufl.Coargument):
        weights, operand = dual.argument_slots()
        operand = ufl.replace(operand, dict.fromkeys(ufl.algorithms.extract_arguments(operand), value))
        return _applied(weights, fd.interpolate(operand, dual.target_space, **vars(dual.options)))
    raise ProblemError(
        f"A form holds a {type(dual).__name__}. Write it as a sum of integrals, Cofunctions and terms "
        "interpolate(v, form)."
    )


def with_cofunctions(data: Sequence[Datum]) -> list[Datum | fd.Cofunction]:
    """Followed by the ``Cofunction``s for which some of them stand."""
    return [*data, *(datum.given for datum in data if isinstance(datum, Load))]
