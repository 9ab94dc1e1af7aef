"""Errors and rates over a sequence of meshes, or of time steps."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import ufl
from firedrake import MeshGeometry, assemble
from pyadjoint import stop_annotating

from fem_control.discretisation.kinds import Problem
from fem_control.drivers.comparison import Comparison, compare_approaches
from fem_control.drivers.norms import Norms
from fem_control.drivers.study import Study, is_smaller
from fem_control.drivers.truths import Exact, Finest, Truth
from fem_control.errors import ProblemError
from fem_control.linalg.options import Parameters
from fem_control.problem.aliases import Mesh
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.horizon import Horizon
from fem_control.results.result import Result
from fem_control.solver.solver import solve

Given = Mapping[str, Any]  # an exact solution: numbers, expressions and lists of them


def convergence(
    build: Callable[..., Problem],
    meshes: Sequence[Mesh] | Mesh,
    exact: Callable[..., Given] | Given | None = None,
    *,
    time_steps: Sequence[float] | None = None,
    approach: str = "dto",
    norms: Norms | None = None,
    method: str = "auto",
    solver_parameters: Parameters | None = None,
) -> Study:
    """Solve ``build(mesh)`` on each mesh, coarsest first, and measure the errors: in the objective, and in L².

    :arg build: returns a ``ControlProblem``, or a ``Horizon``. The norms are then those of space and time.
    :arg exact: from a mesh to a dictionary with any of ``"objective"``, ``"state"``, ``"control"`` and ``"adjoint"``,
        each with a list for several fields or controls. For a horizon it may be ``exact(mesh, t)``. Without it, each
        approach's last solution is its truth.
    :arg time_steps: one for each run, which is then ``build(mesh, dt)``. A single mesh may serve all.
    :arg approach: ``"dto"``, ``"otd"`` or ``"both"``.
    :arg norms: more columns, by name. Each takes the ``Errors`` to a 0-form, which is the square of a norm.
    :arg method: that of ``solve``, as ``solver_parameters`` are.
    """
    runs = _runs(meshes, time_steps)
    _check(build, runs, exact, approach, norms)
    with stop_annotating():
        problems = [_built(build, *run) for run in runs]
        sizes = [_size(problem.mesh) for problem in problems]
        lengths = _time_steps(problems)
        _check_refined(sizes, lengths)
        exacts = [] if exact is None else [Exact(problem, _evaluated(exact, problem)) for problem in problems]
        results, comparisons = _solve_all(problems, method, approach, solver_parameters)

        count = len(exacts) or len(problems) - 1  # the finest run has no error if it is the truth
        errors = {}
        for name, own in results.items():
            truths: Sequence[Truth] = exacts or [Finest(problems[-1], own[-1])] * count
            rows = [truth.distances(result, norms or {}) for truth, result in zip(truths, own, strict=False)]
            errors[name] = {column: [row[column] for row in rows] for column in rows[0]}
    return Study(sizes[:count], errors, results, comparisons, lengths[:count])


def _solve_all(
    problems: list[Problem], method: str, approach: str, parameters: Parameters | None
) -> tuple[dict[str, list[Result]], list[Comparison]]:
    if approach != "both":
        results = [solve(p, method, approach=approach, solver_parameters=parameters, verbose=False) for p in problems]
        return {approach: results}, []
    comparisons = [compare_approaches(p, method, solver_parameters=parameters) for p in problems]
    return {"dto": [each.dto for each in comparisons], "otd": [each.otd for each in comparisons]}, comparisons


def _runs(meshes: Sequence[Mesh] | Mesh, time_steps: Sequence[float] | None) -> list[tuple[Mesh, ...]]:
    """The arguments of each call of ``build``."""
    is_single = isinstance(meshes, MeshGeometry)
    listed = list(meshes) if hasattr(meshes, "__iter__") and not is_single else []
    if time_steps is None:
        return [(mesh,) for mesh in listed]
    lengths = list(time_steps) if isinstance(time_steps, Iterable) else []
    if is_single:
        listed = [meshes] * len(lengths)
    if not lengths or len(lengths) != len(listed):
        raise ProblemError("time_steps must be a list, with one for each mesh. A single mesh may serve them all.")
    return list(zip(listed, lengths, strict=True))


def _check(build: object, runs: list[tuple[Mesh, ...]], exact: object, approach: str, norms: Norms | None) -> None:
    least = 2 if exact is None else 1
    if not callable(build) or len(runs) < least or not all(isinstance(run[0], MeshGeometry) for run in runs):
        raise ProblemError(
            "convergence needs a function from a mesh to a ControlProblem or a Horizon, and then a list of meshes: "
            "at least two, unless the exact solution is given."
        )
    if approach not in ("dto", "otd", "both"):
        raise ProblemError(f'Unknown approach {approach!r}. Choose "dto", "otd" or "both".')
    if not isinstance(norms or {}, Mapping) or not all(map(callable, (norms or {}).values())):
        raise ProblemError("norms must be a dictionary of functions, each from the errors to a 0-form.")


def _built(build: Callable[..., Problem], mesh: Mesh, *dt: float) -> Problem:
    problem = build(mesh, *dt)
    if dt and not isinstance(problem, Horizon):
        raise ProblemError(f"With time_steps, build must return a Horizon, not a {type(problem).__name__}.")
    if not isinstance(problem, ControlProblem | Horizon):
        raise ProblemError(f"build must return a ControlProblem or a Horizon, not a {type(problem).__name__}.")
    if problem.mesh is not mesh:
        raise ProblemError("build must make its problem on the mesh that it is given.")
    return problem


def _size(mesh: Mesh) -> float:
    layers = mesh.layers - 1 if mesh.extruded else 1
    cells = layers * mesh.comm.allreduce(mesh.cell_set.size)
    return float(assemble(1 * ufl.dx(mesh)) / cells) ** (1 / mesh.topological_dimension)


def _time_steps(problems: list[Problem]) -> list[float]:
    """The longest of each horizon. Steady problems have none."""
    grids = [problem.grid for problem in problems if isinstance(problem, Horizon)]
    if grids and len(grids) != len(problems):
        raise ProblemError("build must return a Horizon for every mesh, or for none.")
    for grid, other in pairwise(grids):
        if grid.find(other.start) != -1 or grid.find(other.times[-1]) != len(grid) - 1:
            raise ProblemError(
                f"One Horizon runs from t = {grid.start:g} to {grid.times[-1]:g}, and the next from {other.start:g} "
                f"to {other.times[-1]:g}. Give all the same start and the same end."
            )
    return [max(grid.lengths) for grid in grids]


def _check_refined(sizes: list[float], time_steps: list[float]) -> None:
    for i, (h, next_h) in enumerate(pairwise(sizes)):
        finer_in_time = bool(time_steps) and is_smaller(time_steps[i + 1], time_steps[i])
        if is_smaller(h, next_h) or not (is_smaller(next_h, h) or finer_in_time):
            raise ProblemError(
                "Give the meshes from the coarsest to the finest, each with more cells than the last. "
                "A Horizon may keep the mesh, and take a shorter time step."
            )


def _evaluated(exact: Callable[..., Given] | Given, problem: Problem) -> Given:
    if not callable(exact):
        return exact
    parameters = inspect.signature(exact).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = [p for p in positional if p.default is p.empty]
    if isinstance(problem, Horizon) and len(required) == 2:
        return exact(problem.mesh, problem.t)
    return exact(problem.mesh)
