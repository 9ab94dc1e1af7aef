"""Firedrake's own preconditioners and field splits, on the state operator.

They need forms and a function space, which our matrices lack. So a Firedrake solver of the linearised state equation
applies them, with their options under a prefix of its own.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import PCBase

from fem_control.discretisation.base import UserDiscretisation
from fem_control.errors import ProblemError
from fem_control.kkt.protocols import NodalLayout, Role
from fem_control.linalg.options import Parameters, python_class, under
from fem_control.problem import forms
from fem_control.problem.functions import parts, read

INNER = "firedrake_"
NOT_THE_PRECONDITIONERS = re.compile(r"(snes|ksp|kkt|multilevel|level\d+|second)_\w+")
_running: ContextVar[UserDiscretisation] = ContextVar("running")


@contextmanager
def serving(discretisation: UserDiscretisation) -> Iterator[None]:
    """A PC inside a field split has no other way to its problem."""
    token = _running.set(discretisation)
    try:
        yield
    finally:
        _running.reset(token)


def _needing_forms(parameters: Parameters) -> list[str]:
    """The options that name one of Firedrake's preconditioners."""
    named = {key: value for key, value in parameters.items() if key.endswith("pc_python_type")}
    classes = {key: python_class({"pc_type": "python", "pc_python_type": name}, "pc") for key, name in named.items()}
    return [key for key, found in classes.items() if issubclass(found, fd.PCBase)]


def handed_over(parameters: Parameters, optimising: bool, method: str) -> dict[str, object]:
    """The same options, where Firedrake gets each preconditioner of the state operator that needs it."""
    parameters = dict(parameters)
    prefixes = ["fieldsplit_state_", "fieldsplit_adjoint_"]
    if not optimising and not under(prefixes[0], parameters):
        prefixes = [""]
    elif parameters.get("pc_type") != "fieldsplit":
        prefixes = []
    for prefix in prefixes if method in ("auto", "direct") else ():
        own = {k: v for k, v in under(prefix, parameters).items() if not NOT_THE_PRECONDITIONERS.fullmatch(k)}
        by_fields = own.get("pc_type") == "fieldsplit" and "pc_fieldsplit_detect_saddle_point" not in own
        if "pc_type" in own and (_needing_forms(own) or by_fields):
            parameters |= {prefix + INNER + key: parameters.pop(prefix + key) for key in own}
            name = "OnAdjoint" if "adjoint" in prefix else "OnState"
            parameters |= {prefix + "pc_type": "python", prefix + "pc_python_type": f"{__name__}.{name}"}
    refuse({key: value for key, value in parameters.items() if INNER not in key})
    return parameters


def refuse(parameters: Parameters) -> None:
    for key in _needing_forms(parameters):
        raise ProblemError(
            f"{parameters[key]}, in the option {key}, is one of Firedrake's preconditioners, and needs the form of the "
            'state operator. Give it in solver_parameters, with the method "auto" or "direct": for a simulation, or '
            'under "fieldsplit_state" or "fieldsplit_adjoint" with "pc_type": "fieldsplit".'
        )


class OnState(PCBase):
    """Where a Dirichlet condition holds, it is the identity."""

    prefix = ""
    transposed = False

    def initialize(self, pc: PETSc.PC) -> None:
        discretisation = _running.get()
        self.model = discretisation.model
        layout = discretisation.system.layout
        problem = self.model.problem
        V = problem.state.function_space()
        states = layout.where(Role.STATE)
        alone = pc.getOperators()[1].getSize()[0] == layout.comm.allreduce(len(states))
        if not (alone and isinstance(layout, NodalLayout)) or problem.nullspace is not None:
            raise ProblemError(
                "Firedrake's preconditioners need the state operator by itself, at one time and without a null space."
            )
        conditions = [bc for bc in problem.conditions() if problem.subject(bc) is problem.state]
        bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in conditions]
        position = np.full(layout.size + 1, -1)
        position[states] = np.arange(len(states))
        free = fd.Function(V).assign(1)
        for bc in bcs:
            bc.zero(free)
        fields = zip(self.model.states, parts(free), strict=True)
        self._places = [np.where(read(part) > 0, position[layout.index[state]], -1) for state, part in fields]
        a = fd.derivative(forms.compilable(problem.F), problem.state)
        self._b = fd.Cofunction(V.dual())
        self._x = fd.Function(V)
        linear = fd.LinearVariationalProblem(
            fd.adjoint(a) if self.transposed else a, self._b, self._x, bcs=bcs, constant_jacobian=True
        )
        prefix = (pc.getOptionsPrefix() or "") + INNER
        parameters = {"ksp_type": "preonly"} | under(prefix, PETSc.Options().getAll())
        self._solver = fd.LinearVariationalSolver(linear, solver_parameters=parameters, options_prefix=prefix)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        self._solver.invalidate_jacobian()
        with self.model.shown():  # the first solve assembles
            self._solver.solve()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for places, dat in zip(self._places, self._b.dat, strict=True):
            dat.data_wo.reshape(-1)[: len(places)] = np.append(x.array_r, 0.0)[places]
        self._x.zero()
        self._solver.solve()
        x.copy(y)
        for places, part in zip(self._places, parts(self._x), strict=True):
            y.array[places[places >= 0]] = read(part)[places >= 0]


class OnAdjoint(OnState):
    transposed = True
