"""What the cases share: their options, their meshes and their solver parameters."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from firedrake import COMM_WORLD, Constant, MeshGeometry, assemble
from ufl import Form

import fem_control as fc
from fem_control.linalg import room

Quantities = Mapping[str, float | Sequence[float | None]]  # a number, or one for each step
Outcome = tuple[fc.Result, Quantities]


@dataclass(frozen=True)
class Case:
    """``run`` takes the parsed options, and returns the result and the case's quantities."""

    summary: str
    cells: int | None
    options: Callable[[ArgumentParser], None]
    run: Callable[[Namespace], Outcome]


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"give a positive number, not {text}")
    return value


def whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"give a whole number, {least} or more, not {text}")
        return int(text)

    return convert


def check_memory(unknowns: float, bytes_each: float) -> None:
    """Refuse, before any work, a size that cannot fit. ``bytes_each`` is what the leanest method needs."""
    memory = room.memory(COMM_WORLD)
    if unknowns > memory / bytes_each:
        raise fc.ProblemError(
            f"That --cells needs more memory than the {memory / room.GB:,.1f} GB here, which hold about "
            f"{memory / bytes_each:.2g} unknowns. Give a smaller --cells."
        )
    room.refuse_beyond_indices(unknowns, "That --cells")


def refined(build: Callable[[int], MeshGeometry], options: Namespace, coarsest: int, multiple: int = 1) -> MeshGeometry:
    """The mesh ``build(options.cells)``, on top of a hierarchy if the method can use one.

    The hierarchy goes down to ``--coarse-cells``, or as far as halving leaves a ``multiple`` of ``coarsest`` or more.
    """
    cells = options.cells
    coarse = getattr(options, "coarse_cells", None)
    if cells % multiple or (coarse or 0) % multiple:
        raise fc.ProblemError(f"This case needs --cells and --coarse-cells to be multiples of {multiple}.")
    if coarse is not None:
        ratio = cells // coarse
        if cells % coarse or ratio < 2 or ratio & (ratio - 1):
            raise fc.ProblemError(
                f"A coarse mesh of {coarse} cells does not divide one of {cells}: --cells must be "
                f"--coarse-cells times 2, 4, 8 and so on, such as {2 * coarse} or {4 * coarse}."
            )
    else:
        coarse = cells
        while (
            options.method not in ("direct", "schwarz")
            and coarse % (2 * multiple) == 0
            and (coarse >= 2 * coarsest or (coarse == cells and options.method == "multilevel"))
        ):
            coarse //= 2
    if coarse == cells and options.method == "multilevel":
        raise fc.ProblemError(
            f"A mesh of {cells} cells has no coarser mesh. Give --cells a multiple of "
            f"{2 * multiple}, or use --method direct or schwarz."
        )
    if coarse == cells:
        return build(cells)
    refinements = (cells // coarse).bit_length() - 1
    return fc.mesh_hierarchy(build(coarse), refinements)[-1]


def schwarz_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("Schwarz and multilevel methods")
    group.add_argument(
        "--subdomains",
        type=whole(1),
        metavar="N",
        help="in all, whatever the number of ranks; with multilevel, selects the Schwarz smoother",
    )
    group.add_argument("--overlap", type=whole(0), metavar="CELLS", help="of the subdomains (2)")
    group.add_argument("--restriction", choices=("classical", "left", "right"), help="the kind of Schwarz (left)")
    group.add_argument("--ilu", type=whole(0), metavar="K", help="ILU(K) on the subdomains, in place of LU")
    group.add_argument(
        "--coarse-cells", type=whole(1), metavar="N", help="the coarsest mesh; with --subdomains, the only coarse one"
    )
    group.add_argument(
        "--smoothing", type=whole(1), metavar="N", help="steps before and after the coarse correction (1)"
    )
    group.add_argument("--interpolation", choices=("standard", "pollution-removing", "extended"), help="(extended)")
    group.add_argument("--merit", choices=("augmented-lagrangian", "l1", "residual"), help="(augmented-lagrangian)")


def choose_method(options: Namespace) -> None:
    """Let the Schwarz and multilevel options select their method, and refuse them with another."""

    def given(*names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if getattr(options, name, None) is not None]

    schwarz = given("subdomains", "overlap", "restriction", "ilu")
    levels = given("smoothing", "interpolation")
    if options.method == "auto" and (schwarz or levels):
        options.method = "multilevel" if levels or given("coarse_cells") else "schwarz"
    if options.method != "multilevel" and levels:
        raise fc.ProblemError(f"{levels[0]} needs --method multilevel.")
    if options.method not in ("multilevel", "schwarz") and schwarz:
        raise fc.ProblemError(f"{schwarz[0]} needs --method schwarz or multilevel.")
    if options.method == "multilevel" and schwarz and not given("subdomains"):
        raise fc.ProblemError(f"With --method multilevel, {schwarz[0]} needs --subdomains.")
    if options.method in ("direct", "schwarz") and given("coarse_cells"):
        raise fc.ProblemError(f"--method {options.method} has no coarse mesh. Use --method multilevel.")


def solver_parameters(options: Namespace) -> dict[str, object]:
    """The PETSc options that ``schwarz_options`` stand for."""
    get = vars(options).get
    parameters = {
        "schwarz_subdomains": get("subdomains"),
        "schwarz_overlap": get("overlap"),
        "schwarz_type": get("restriction"),
        "sub_pc_type": None if get("ilu") is None else "ilu",
        "sub_pc_factor_levels": get("ilu"),
    }
    if options.method == "multilevel":
        parameters = {f"mg_levels_{key}": value for key, value in parameters.items()}
        parameters |= {"multilevel_interpolation": get("interpolation"), "mg_levels_ksp_max_it": get("smoothing")}
        ratio = get("coarse_cells") and options.cells // options.coarse_cells
        if get("subdomains"):
            parameters |= {
                "mg_levels_pc_python_type": "fem_control.Schwarz",
                "ksp_max_it": 5000,
                "multilevel_ratio": ratio,
            }
        parameters["pc_mg_levels"] = ratio and (2 if get("subdomains") else ratio.bit_length())
    parameters["snes_merit"] = get("merit") and options.merit.replace("-", "_")
    return {key: value for key, value in parameters.items() if value is not None}


def run(
    problem: fc.ControlProblem | fc.Horizon, options: Namespace, parameters: Mapping[str, object] | None = None
) -> fc.Result:
    """Optimise, or simulate, as the options say. ``parameters`` are the case's own defaults."""
    keywords: dict[str, Any] = {
        "solver_parameters": {**(parameters or {}), **solver_parameters(options)},
        "verbose": not options.quiet,
    }
    if "approach" in options and not options.simulate:
        keywords["approach"] = options.approach
    if options.checkpoint is not None:
        return fc.solve_with_checkpoint(
            problem, options.checkpoint, options.method, simulate=options.simulate, **keywords
        )
    if options.simulate:
        return fc.simulate(problem, options.method, **keywords)
    return fc.solve(problem, options.method, **keywords)


def run_steps(problem: fc.ControlProblem, t: Constant, quantities: dict[str, Form], options: Namespace) -> Outcome:
    """``run`` for a problem with a time derivative."""
    if options.horizon:
        result: Any = run(fc.Horizon(problem, t, options.dt, options.end_time, scheme=options.scheme), options)
        values: dict[str, list[float]] = {name: [] for name in quantities}
        for time in result.times:
            t.assign(time)
            problem.state.assign(result.at(time).state)
            for name, form in quantities.items():
                values[name].append(float(assemble(form)))
        return result, values
    stepper = fc.TimeStepper(
        problem,
        t,
        options.dt,
        options.method,
        scheme=options.scheme,
        lookahead=options.lookahead,
        simulate=options.simulate,
        quantities=quantities,
        output=options.output,
        checkpoint=options.checkpoint,
        solver_parameters=solver_parameters(options),
        verbose=not options.quiet,
    )
    trajectory = stepper.run(options.end_time)
    return trajectory, trajectory.quantities
