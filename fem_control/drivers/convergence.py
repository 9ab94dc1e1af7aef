"""Errors and rates over a sequence of meshes."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import ufl
from firedrake import Constant, Function, MeshGeometry, MixedVectorSpaceBasis, VectorSpaceBasis, assemble
from pyadjoint import stop_annotating

from fem_control import display
from fem_control.analysis.carrying import carried
from fem_control.drivers.adaptation import built
from fem_control.drivers.comparison import Comparison, compare_approaches
from fem_control.errors import ProblemError
from fem_control.io.charts import Filename, chart, save
from fem_control.problem import ControlProblem, forms
from fem_control.problem.functions import is_mixed, is_real
from fem_control.results.result import Result, finite
from fem_control.solver.solver import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1  # of the JSON
QUANTITIES = ("objective", "state", "control", "adjoint")
EXTRA_DEGREE = 4  # of the rule for an error's square, above that for the function's own


class Errors(NamedTuple):
    """The computed solution less the true one, on ``mesh``, as expressions. Where no truth is given, ``None``."""

    mesh: MeshGeometry
    state: Any
    controls: tuple[Any, ...]
    adjoint: Any


Norms = Mapping[str, Callable[[Errors], ufl.Form]]


@dataclass(repr=False)
class Study:
    """``errors[approach][name]`` has a number for each of the ``sizes``: h = (volume / cells)^(1/d).

    ``results[approach]`` has each mesh's ``Result``. With both approaches, ``comparisons`` has each ``Comparison``.
    """

    sizes: list[float]
    errors: dict[str, dict[str, list[float]]]
    results: dict[str, list[Result]]
    comparisons: list[Comparison] = field(default_factory=list)

    @property
    def rates(self) -> dict[str, dict[str, list[float]]]:
        """As ``errors``, with the order in h from each mesh to the next."""

        def rate(errors: list[float], i: int) -> float:
            if not errors[i] > 0 < errors[i + 1]:
                return math.nan
            return math.log(errors[i] / errors[i + 1], self.sizes[i] / self.sizes[i + 1])

        return {
            approach: {name: [rate(errors, i) for i in range(len(errors) - 1)] for name, errors in table.items()}
            for approach, table in self.errors.items()
        }

    @property
    def unknowns(self) -> list[int]:
        """Those of each mesh."""
        return [result.unknowns for result in next(iter(self.results.values()))[: len(self.sizes)]]

    def to_dict(self) -> dict[str, Any]:
        """The numbers, for JSON."""
        numbers = {name: getattr(self, name) for name in ("sizes", "unknowns", "errors", "rates")}
        return finite({"format": FORMAT, **numbers, "comparisons": [each.to_dict() for each in self.comparisons]})

    def write_json(self, filename: Filename) -> None:
        """Write ``to_dict()`` to a file. Call it on every rank."""
        save(self._comm, filename, lambda path: path.write_text(json.dumps(self.to_dict(), indent=1)))

    def plot(self, filename: Filename | None = None) -> Figure | None:
        """Each error against h. Call it on every rank; rank 0 gets the figure."""
        names, rates = list(next(iter(self.errors.values()))), self.rates

        def draw(figure: Figure) -> None:
            columns = len(names) if len(names) <= 4 else math.ceil(len(names) / math.ceil(len(names) / 4))
            rows = math.ceil(len(names) / columns)
            figure.set_size_inches(3.3 * columns + 0.5, 3.4 * rows)
            for k, name in enumerate(names):
                axes = figure.add_subplot(rows, columns, k + 1, title=name, xlabel="h", xscale="log")
                for (approach, table), style in zip(self.errors.items(), ("o-", "x--"), strict=False):
                    last = "".join(f", rate {rate:.1f}" for rate in rates[approach][name][-1:])
                    axes.plot(self.sizes, table[name], style, label=approach.upper() + last)
                if any(error > 0 for table in self.errors.values() for error in table[name]):
                    axes.set_yscale("log")
                axes.set_xticks(self.sizes, [f"{h:.2g}" for h in self.sizes])
                axes.set_xticks([], minor=True)
                axes.legend()

        return chart(self._comm, filename, draw)

    @property
    def _comm(self) -> Any:
        return next(iter(self.results.values()))[0].state.comm

    def __str__(self) -> str:
        lines, rates = [], self.rates
        for approach, table in self.errors.items():
            width = max(17, *(len(name) + 2 for name in table))
            symmetric = {all(each.symmetric[approach] for each in self.comparisons)} if self.comparisons else ()
            lines.append(approach.upper() + "".join(", symmetric" if s else ", not symmetric" for s in symmetric))
            lines.append(f"{'h':>9} {'unknowns':>10}" + "".join(f"{name:>{width}}" for name in table))
            for i, (h, unknowns) in enumerate(zip(self.sizes, self.unknowns, strict=True)):
                cells = (
                    f"{table[n][i]:.2e} " + (f"({rates[approach][n][i - 1]:4.1f})" if i else " " * 6) for n in table
                )
                lines.append(f"{h:9.3g} {unknowns:10,}" + "".join(f"{cell:>{width}}" for cell in cells))
        if self.comparisons:
            differences = ", ".join(f"{each.control:.1e}" for each in self.comparisons)
            lines.append(f"Relative difference of the controls: {differences}")
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def cells(approach: str, name: str) -> list[str]:
            rates = ["", *(f" ({rate:.1f})" for rate in self.rates[approach][name])]
            return [f"{error:.2e}{rate}" for error, rate in zip(self.errors[approach][name], rates, strict=True)]

        return "".join(
            display.table(
                f"{approach.upper()}: errors, and their rates",
                ["h", "unknowns", *names],
                zip(self.sizes, self.unknowns, *(cells(approach, name) for name in names), strict=True),
            )
            for approach, names in self.errors.items()
        )


def convergence(
    build: Callable[[MeshGeometry], ControlProblem],
    meshes: Sequence[MeshGeometry],
    exact: Callable[[MeshGeometry], Mapping[str, Any]] | Mapping[str, Any] | None = None,
    *,
    approach: str = "dto",
    norms: Norms | None = None,
    method: str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
) -> Study:
    """Solve ``build(mesh)`` on each mesh, coarsest first, and measure the errors: in the objective, and in L².

    :arg exact: from a mesh to a dictionary with any of ``"objective"``, ``"state"``, ``"control"`` and ``"adjoint"``,
        each with a list for several fields or controls. Without it, each approach's last solution is its truth.
    :arg approach: ``"dto"``, ``"otd"`` or ``"both"``.
    :arg norms: more columns, by name. Each takes the ``Errors`` to a 0-form, which is the square of a norm.
    """
    meshes = list(meshes) if hasattr(meshes, "__iter__") else []
    if not callable(build) or len(meshes) < 1 + (exact is None) or not all(isinstance(m, MeshGeometry) for m in meshes):
        raise ProblemError(
            "convergence needs a function from a mesh to a ControlProblem, and then a list of meshes: at least two, "
            "unless the exact solution is given."
        )
    if approach not in ("dto", "otd", "both"):
        raise ProblemError(f'Unknown approach {approach!r}. Choose "dto", "otd" or "both".')
    if not isinstance(norms or {}, Mapping) or not all(map(callable, (norms or {}).values())):
        raise ProblemError("norms must be a dictionary of functions, each from the errors to a 0-form.")
    with stop_annotating():
        sizes = list(map(_size, meshes))
        if not all(h > finer for h, finer in zip(sizes, sizes[1:], strict=False)):
            raise ProblemError("Give the meshes from the coarsest to the finest, each with more cells than the last.")
        problems = [built(build, mesh) for mesh in meshes]
        truths = [_truth(exact(p.mesh) if callable(exact) else exact, p) for p in problems if exact is not None]
        comparisons: list[Comparison] = []
        options: dict[str, Any] = {"solver_parameters": solver_parameters, "verbose": False}
        if approach == "both":
            comparisons = [compare_approaches(problem, method, **options) for problem in problems]
            results = {"dto": [each.dto for each in comparisons], "otd": [each.otd for each in comparisons]}
        else:
            results = {approach: [solve(problem, method, approach=approach, **options) for problem in problems]}
        errors = {}
        for name, own in results.items():
            if truths:
                rows = [_row(p, _quantities(r), t, norms or {}) for p, r, t in zip(problems, own, truths, strict=True)]
            else:
                rows = [
                    _row(problems[-1], _quantities(r, own[-1]), _quantities(own[-1]), norms or {}) for r in own[:-1]
                ]
            errors[name] = {column: [row[column] for row in rows] for column in rows[0]}
    return Study(sizes[: len(rows)], errors, results, comparisons)


def _size(mesh: MeshGeometry) -> float:
    cells = mesh.comm.allreduce(mesh.cell_set.size) * (mesh.layers - 1 if mesh.extruded else 1)
    return float(assemble(1 * ufl.dx(mesh)) / cells) ** (1 / mesh.topological_dimension)


def _quantities(result: Result, finest: Result | None = None) -> dict[str, Any]:
    """Those of a result, in the spaces of the ``finest``."""
    functions = [result.state, result.adjoint, *result.controls]
    if finest:
        spaces = [f.function_space() for f in (finest.state, finest.state, *finest.controls)]
        functions = [carried(f, V) for f, V in zip(functions, spaces, strict=True)]
    return {"objective": result.objective, "state": functions[0], "adjoint": functions[1], "control": functions[2:]}


def _truth(given: Any, problem: ControlProblem) -> dict[str, Any]:
    """Checked, with one expression for the state, one for the adjoint and one for each control."""
    if not isinstance(given, Mapping) or not given or not given.keys() <= set(QUANTITIES):
        raise ProblemError(f"exact must give a dictionary with some of the keys {', '.join(QUANTITIES)}.")

    def like(f: Function, value: Any) -> Any:
        pieces = [ufl.as_ufl(each) for each in (value if isinstance(value, list | tuple) else [value])]
        components = [c for piece in pieces for c in forms.components(piece)]
        if len(components) != f.function_space().value_size:
            raise ProblemError(
                f"An exact solution has {len(components)} components, and its unknown has the shape {f.ufl_shape}."
            )
        return forms.shaped(components, f.ufl_shape)

    truth = {name: like(problem.state, given[name]) for name in ("state", "adjoint") if name in given}
    if "control" in given:
        controls = given["control"] if isinstance(given["control"], list | tuple) else [given["control"]]
        controls = [controls] if len(problem.controls) == 1 else controls
        if len(controls) != len(problem.controls):
            raise ProblemError(f"exact must give a list of {len(problem.controls)} controls.")
        truth["control"] = list(map(like, problem.controls, controls))
    return truth | ({"objective": float(given["objective"])} if "objective" in given else {})


def _row(problem: ControlProblem, computed: dict[str, Any], truth: dict[str, Any], norms: Norms) -> dict[str, float]:
    row = {"objective": abs(computed["objective"] - truth["objective"])} if "objective" in truth else {}
    state, adjoint = (computed[name] - truth[name] if name in truth else None for name in ("state", "adjoint"))
    controls = tuple(u - exact for u, exact in zip(computed["control"], truth.get("control", ()), strict=False))
    row |= _by_field("state", state, problem.state, ufl.dx, _floating(problem))
    for k, (error, u) in enumerate(zip(controls, problem.controls, strict=False)):
        row |= _by_field("control" + f" {k}" * (len(controls) > 1), error, u, _measure(problem, u), [])
    row |= _by_field("adjoint", adjoint, problem.state, ufl.dx, _floating(problem))
    for name, norm in norms.items():
        square = norm(Errors(problem.mesh, state, controls or (None,) * len(problem.controls), adjoint))
        if not isinstance(square, ufl.Form) or square.arguments():
            raise ProblemError(f"The norm {name!r} must return a 0-form, such as inner(e.state, e.state)*dx.")
        row[name] = math.sqrt(abs(assemble(square)))
    return row


def _by_field(name: str, error: Any, f: Function, measure: ufl.Measure, floating: list[int]) -> dict[str, float]:
    """The L² norms. Those of the ``floating`` fields leave out the mean."""
    found, pieces = {}, [] if error is None else forms.components(error)
    for i, V in enumerate(f.function_space() if pieces else ()):
        own, pieces = pieces[: V.value_size], pieces[V.value_size :]
        degree = 2 * V.ufl_element().embedded_superdegree + EXTRA_DEGREE
        dx = measure(domain=V.mesh(), degree=degree) if V.mesh().topological_dimension else ufl.dx(V.mesh())
        if i in floating:
            own = [e - Constant(assemble(e * dx) / assemble(1 * dx)) for e in own]
        square = assemble(sum(e**2 for e in own) * dx) / (assemble(1 * dx) if is_real(f) else 1)
        found[name + f"[{i}]" * is_mixed(f)] = math.sqrt(abs(square))
    return found


def _floating(problem: ControlProblem) -> list[int]:
    """The state's fields that are known only up to a constant."""
    null = problem.nullspace
    bases = list(null) if isinstance(null, MixedVectorSpaceBasis) else [null] * (not is_mixed(problem.state))
    return [
        i for i, basis in enumerate(bases) if isinstance(basis, VectorSpaceBasis) and basis.nullspace().hasConstant()
    ]


def _measure(problem: ControlProblem, u: Function) -> ufl.Measure:
    """Where J or F holds a control: on its cells if there are any, or else on its part of the boundary."""
    views = problem.aliases(u).keys()
    integrals = [
        i for form in (problem.J, problem.F) for i in form.integrals() if views & forms.terminals(i.integrand())
    ]
    for kind, measure in (("cell", ufl.dx), ("exterior_facet", ufl.ds)):
        if places := [i.subdomain_id() for i in integrals if i.integral_type() == kind]:
            markers = {m for place in places for m in (place if isinstance(place, tuple) else (place,))}
            return measure if "everywhere" in markers or is_real(u) else measure(tuple(sorted(markers)))
    return ufl.ds if any(views & forms.data_of(ufl.as_ufl(g)) for g in problem.equations()[1:]) else ufl.dx
