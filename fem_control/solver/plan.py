"""The plan: all that is decided from the method, the options and the problem before a solve begins."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fem_control.discretisation.base import CoarseDiscretisation, UserDiscretisation
from fem_control.levels.families import Modes
from fem_control.levels.near_nullspace import modes_of
from fem_control.linalg.options import Options, Parameters, by_name, is_set, under
from fem_control.solver import firedrake_pc

# Options that only print, or raise. They are for the finest level alone, and outlive a change of method.
REPORT = re.compile(r"(\w+_)?(monitor|view|converged_reason|error_if_not_converged)(_\w+)?")
OF_A_LEVEL = re.compile(r"level\d+_\w+")
OURS = re.compile(r"(pc|fieldsplit|mg|sub|level\d+|forward|schur|schwarz)_")  # without a prefix, others are others'


@dataclass(frozen=True)
class Choice:
    """The ``methods`` to try, in order, with at most ``depth`` coarser levels. A ``retry`` follows another method."""

    methods: tuple[str, ...]
    reasons: tuple[str, ...]
    depth: int | None = None
    retry: bool = False


@dataclass(frozen=True)
class LevelPlan:
    prefix: str
    parameters: Parameters


@dataclass(frozen=True, repr=False)
class Plan:
    """``levels`` has each mesh's options, the coarsest first."""

    choice: Choice
    levels: tuple[LevelPlan, ...]
    near_nullspace: Modes = field(default=(), repr=False)

    @property
    def method(self) -> str:
        """The one that is tried first."""
        return self.choice.methods[0]

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why that one."""
        return self.choice.reasons

    @property
    def then(self) -> tuple[str, ...]:
        """The methods to try after a failure."""
        return self.choice.methods[1:]

    @property
    def parameters(self) -> Parameters:
        """The options of the finest mesh."""
        return self.levels[-1].parameters

    @property
    def sequencing(self) -> bool:
        return len(self.levels) > 1 and is_set(self.parameters.get("multilevel_sequencing", False))

    def __repr__(self) -> str:
        lines = [f"method: {self.method}"]
        lines += [f"  because {reason}" for reason in self.reasons]
        if self.then:
            lines.append(f"if it fails: {', '.join(self.then)}")
        lines.append(f"levels: {len(self.levels)}, {'with' if self.sequencing else 'without'} grid sequencing")
        lines.append("options:")
        lines += [f"  {key}: {value}" for key, value in sorted(self.parameters.items())]
        return "\n".join(lines)


@dataclass(frozen=True)
class Request:
    """What the user asks for. ``given`` are the options at the time: ``solver_parameters`` under the command line."""

    method: str
    prefix: str
    given: Parameters
    written: frozenset[str]  # the keys of ``solver_parameters``
    near_nullspace: object = None  # the one parameter that is not PETSc's

    @classmethod
    def read(cls, method: str, parameters: Parameters | None, prefix: str | None, optimising: bool) -> Request:
        prefix = prefix.removesuffix("_") + "_" if prefix else ""
        parameters = dict(parameters or {})
        basis = parameters.pop("near_nullspace", None)
        written = {key: by_name(key, value) for key, value in flatten_parameters(parameters).items()}
        written = firedrake_pc.handed_over(written, optimising, method)
        outside = under(prefix, PETSc.Options().getAll())
        firedrake_pc.refuse({key: value for key, value in outside.items() if prefix or OURS.match(key)})
        return cls(method, prefix, MappingProxyType(written | outside), frozenset(written), basis)

    def first_choice(self, discretisation: UserDiscretisation) -> Choice:
        if self.method != "auto":
            return Choice((self.method,), ("it was asked for",))
        methods, reason = discretisation.methods.candidates(self.given)
        return Choice(methods, (reason,))

    def plan(self, finest: UserDiscretisation, choice: Choice) -> tuple[Plan, Sequence[CoarseDiscretisation]]:
        """For the first method of a choice; and its coarser levels, the coarsest first."""
        method = choice.methods[0]
        methods = finest.methods
        given = _without_krylov(self.given) if choice.retry else self.given
        given = methods.completed(method, given, auto=self.method == "auto")
        own = {key: value for key, value in given.items() if not OF_A_LEVEL.fullmatch(key)}
        parameters = methods.options(method, own)

        coarser = finest.coarser_levels(Options(self.prefix, parameters), choice.depth)[::-1]
        inherited = {key: value for key, value in own.items() if key != "pc_mg_levels" and not REPORT.fullmatch(key)}
        levels = []
        for number, coarse in enumerate(coarser):
            name = f"level{number}_"
            options = methods.coarse_options(method, inherited, under(name, given), coarse.model.mesh, number == 0)
            levels.append(LevelPlan(self.prefix + name, MappingProxyType(options)))
        levels.append(LevelPlan(self.prefix, MappingProxyType(parameters)))
        return Plan(choice, tuple(levels), modes_of(self.near_nullspace, finest.model)), coarser


def _without_krylov(given: Parameters) -> Parameters:
    """Those options were meant for the method that failed."""
    return {
        key: value
        for key, value in given.items()
        if not key.startswith(("ksp_", "multilevel_")) or REPORT.fullmatch(key)
    }
