"""The plan: all that is decided from the method, the options and the problem before a solve begins."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fem_control.kkt.system import SteadySystem
from fem_control.levels.families import Modes
from fem_control.levels.near_nullspace import modes_of
from fem_control.linalg.options import by_name, is_set, under
from fem_control.solver import firedrake_pc, heuristics
from fem_control.solver.methods import merge

COARSE = {"snes_rtol": 1e-4, "snes_max_it": 50}  # a first guess need not be much better than its discretisation error
# Options that only print, or raise. They are for the finest level alone, and outlive a change of method.
REPORT = re.compile(r"(\w+_)?(monitor|view|converged_reason|error_if_not_converged)(_\w+)?")
OF_A_LEVEL = re.compile(r"level\d+_\w+")
OURS = re.compile(r"(pc|fieldsplit|mg|sub|level\d+|forward|schur|schwarz)_")  # without a prefix, others are others'
# PETSc reads these for any SNES, but only its own act on them.
ONLY_PETSCS = re.compile(
    r"(level\d+_)?snes_(stol|max_funcs|max_fail|max_linear_solve_fail|divergence_tolerance|convergence_test"
    r"|force_iteration|norm_schedule|function_type|check_jacobian_domain_error|npc_side|(linesearch|ksp_ew)\w*)"
)
RETIRED = re.compile(r"(level\d+_)?(forward|schur_control)_(substructuring|(interface|whole)_\w+)")  # still accepted


@dataclass(frozen=True)
class LevelPlan:
    mesh: Any = field(repr=False)
    prefix: str
    parameters: Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class Plan:
    """``levels`` has each mesh's options, the coarsest first. ``then`` are the methods to try after a failure."""

    method: str
    reasons: tuple[str, ...]
    then: tuple[str, ...]
    levels: tuple[LevelPlan, ...]
    near_nullspace: Modes = field(default=(), repr=False)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Those of the finest mesh."""
        return self.levels[-1].parameters

    @property
    def sequencing(self) -> bool:
        return len(self.levels) > 1 and is_set(self.parameters.get("multilevel_sequencing", False))

    def __str__(self) -> str:
        lines = [f"method: {self.method}", *(f"  because {reason}" for reason in self.reasons)]
        lines += [f"if it fails: {', '.join(self.then)}"] * bool(self.then)
        lines += [f"levels: {len(self.levels)}, {'with' if self.sequencing else 'without'} grid sequencing", "options:"]
        return "\n".join(lines + [f"  {key}: {value}" for key, value in sorted(self.parameters.items())])

    __repr__ = __str__


@dataclass(frozen=True)
class Request:
    """What the user asks for. ``given`` are the options at the time: ``solver_parameters`` under the command line."""

    method: str
    prefix: str
    given: Mapping[str, Any]
    written: frozenset[str]  # the keys of ``solver_parameters``
    near_nullspace: Any = None  # the one parameter that is not PETSc's

    @classmethod
    def read(
        cls, method: str, parameters: Mapping[str, Any] | None, prefix: str | None, optimising: bool = True
    ) -> Request:
        prefix = prefix.removesuffix("_") + "_" if prefix else ""
        parameters = dict(parameters or {})
        basis = parameters.pop("near_nullspace", None)
        written = {key: by_name(key, value) for key, value in flatten_parameters(parameters).items()}
        written, outside = (
            firedrake_pc.handed_over(written, optimising, method),
            under(prefix, PETSc.Options().getAll()),
        )
        firedrake_pc.refuse(outside if prefix else {k: v for k, v in outside.items() if OURS.match(k)})
        given = written | outside
        given = {key: value for key, value in given.items() if not RETIRED.fullmatch(key)}
        return cls(method, prefix, MappingProxyType(given), frozenset(written.keys() & given.keys()), basis)

    def methods(self, system: SteadySystem) -> tuple[tuple[str, ...], str]:
        """Those to try, in order, and why."""
        if self.method == "auto":
            return heuristics.candidates(system, dict(self.given))
        return (self.method,), "it was asked for"

    def plan(
        self, system: SteadySystem, methods: tuple[str, ...], reasons: tuple[str, ...], depth: int | None, retry: bool
    ) -> Plan:
        """For the first of some methods, with at most ``depth`` coarser levels. A ``retry`` follows another method."""
        method, given = methods[0], dict(self.given)
        if retry:  # the Krylov options were meant for the method that failed
            given = {k: v for k, v in given.items() if not k.startswith(("ksp_", "multilevel_")) or REPORT.fullmatch(k)}
        if method == "schur" and self.method == "auto":
            given = heuristics.fastest_schur(system) | given
        if method == "multilevel":
            given |= heuristics.coarsening(system, given)
        if method == "multilevel" and self.method == "auto":
            given = heuristics.fastest_multilevel(system, given) | given
        own = {key: value for key, value in given.items() if not OF_A_LEVEL.fullmatch(key)}
        parameters = merge(method, own, system.traits)
        heuristics.check(system, parameters)
        inherited = {key: value for key, value in own.items() if key != "pc_mg_levels" and not REPORT.fullmatch(key)}
        levels = []
        for number, mesh in enumerate(heuristics.levels(system, parameters)[:depth][::-1]):
            special = under(f"level{number}_", given)
            coarse = merge(method, inherited | special, system.traits)
            coarse = coarse if number else heuristics.coarsest(coarse, special, system, mesh)
            patient = (
                {"snes_max_it": coarse["snes_max_it"]} if system.traits.fitting or system.traits.needs_barrier else {}
            )
            coarse |= (COARSE | patient if coarse["snes_type"] == "python" else {}) | special
            levels.append(LevelPlan(mesh, f"{self.prefix}level{number}_", MappingProxyType(coarse)))
        levels.append(LevelPlan(system.model.mesh, self.prefix, MappingProxyType(parameters)))
        return Plan(method, reasons, methods[1:], tuple(levels), modes_of(self.near_nullspace, system.model))
