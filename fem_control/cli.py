"""``fem-control CASE [options] [PETSc options]``."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from fem_control import METHODS, ConvergenceError, ProblemError, Result, Trajectory, plot, write_vtk
from fem_control.cases import CASES, common
from fem_control.linalg.options import explained

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")


class Parser(argparse.ArgumentParser):
    """Speaks on rank 0 alone."""

    def print_help(self, file: SupportsWrite[str] | None = None) -> None:
        if COMM_WORLD.rank == 0:
            super().print_help(file)

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. See {self.prog} --help.")


def parser() -> Parser:
    main = Parser(
        prog="fem-control",
        description="Solve one of the papers' optimal control problems.",
        allow_abbrev=False,
        epilog="Options with one dash, such as -snes_monitor or -log_view, go to PETSc.",
    )
    cases = main.add_subparsers(dest="case", metavar="CASE", required=True)
    for name, case in CASES.items():
        sub = cases.add_parser(
            name, help=case.summary, description=case.summary, epilog=main.epilog, allow_abbrev=False
        )
        sub.add_argument(
            "--cells",
            type=common.whole(2),
            default=case.cells,
            metavar="N",
            help="the mesh's resolution" + (f" ({case.cells})" if case.cells else ""),
        )
        sub.add_argument("--method", choices=("auto", *METHODS, "sweep"), default="auto", help="(auto)")
        sub.add_argument("--simulate", action="store_true", help="solve the state equation alone, without control")
        sub.add_argument("--output", type=Path, metavar="DIR", help="write files for ParaView and a plot there")
        sub.add_argument("--json", type=Path, metavar="FILE", help="write the result's numbers there")
        sub.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the progress there; resume if it exists")
        sub.add_argument("--quiet", action="store_true", help="print nothing but errors")
        case.options(sub)
    return main


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Our arguments, and PETSc's: a word with one dash, and its value if one follows."""
    ours = []
    petsc = {}
    rest = list(arguments)
    while rest:
        word = rest.pop(0)
        if PETSC_OPTION.fullmatch(word):
            has_value = rest and not (rest[0].startswith("--") or PETSC_OPTION.fullmatch(rest[0]) or rest[0] in CASES)
            petsc[word[1:]] = rest.pop(0) if has_value else None
        else:
            ours.append(word)
    return ours, petsc


@contextmanager
def petsc_options(options: Mapping[str, object]) -> Iterator[None]:
    """Set them for a while, as PETSc has if they came from the real command line. A mistyped value is bad input."""
    database = PETSc.Options()
    missing = options.keys() - database.getAll().keys()  # to ask for each would mark it as used
    try:
        for key in missing:
            database[key] = options[key]
        with explained(options):
            yield
    finally:
        for key in missing:
            del database[key]


def check_paths(options: argparse.Namespace) -> None:
    """Find out before the solve that its results can be written."""
    files = [os.path.realpath(path) for path in (options.json, options.output, options.checkpoint) if path is not None]
    fault = "--json, --output and --checkpoint need a path each." if len(set(files)) < len(files) else None
    for path, folder in ((options.json, options.json and options.json.parent), (options.output, options.output)):
        if path is not None and COMM_WORLD.rank == 0:
            existing = next(p for p in (folder, *folder.absolute().parents) if p.exists())
            if not (existing.is_dir() and os.access(existing, os.W_OK)) or (path is options.json and path.is_dir()):
                fault = f"Cannot write to {path}. Give --json a file, and --output a folder, that you may write to."
    if fault := COMM_WORLD.bcast(fault):
        raise ProblemError(fault)


def write_json(path: Path, numbers: Mapping[str, object]) -> None:
    fault = None
    if COMM_WORLD.rank == 0:
        strict = json.loads(json.dumps(numbers), parse_constant=lambda _: None)  # JSON has no NaN
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(strict, indent=1) + "\n")
        except OSError as error:
            fault = f"Cannot write to {path}: {error.strerror}. Make room on the disk, or give --json another file."
    if fault := COMM_WORLD.bcast(fault):
        raise ProblemError(fault)


def report(options: argparse.Namespace, result: Result, quantities: common.Quantities, seconds: float) -> None:
    if COMM_WORLD.rank == 0 and not options.quiet and result.converged:
        print(result)
        for name, value in {**quantities, "seconds": round(seconds, 2)}.items():
            values = value if isinstance(value, list) else [value]
            print(f"  {name:<18}", ", ".join(f"{v:.6g}" for v in values))
    if options.json:
        extras = {"case": options.case, "ranks": COMM_WORLD.size, "seconds": seconds, "quantities": quantities}
        write_json(options.json, result.to_dict() | extras)


def write_output(result: Result, directory: Path) -> None:
    if not isinstance(result, Trajectory):  # which has written its steps
        write_vtk(result, directory)
    plot(result, directory / "result.png")


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 after a solve that converged, 1 after one that did not, and 2 for bad input."""
    ours, petsc = split_arguments(sys.argv[1:] if arguments is None else arguments)
    for word in ours:  # PETSc has read the command line too, and would call these unused
        if word.startswith("--"):
            del PETSc.Options()[word]
    try:
        options = parser().parse_args(ours)
        common.choose_method(options)
        check_paths(options)
        start = time.perf_counter()
        with petsc_options(petsc):
            try:
                result, quantities = CASES[options.case].run(options)
            except ConvergenceError as error:
                if error.result is not None:
                    so_far = error.result.quantities if isinstance(error.result, Trajectory) else {}
                    report(options, error.result, so_far, time.perf_counter() - start)
                raise
            unused = [
                f"-{key}"
                for key in petsc
                if not PETSc.Options().used(key) and not key.startswith(("log_", "options_", "memory_", "malloc_"))
            ]
        report(options, result, quantities, time.perf_counter() - start)
        if options.output is not None:
            write_output(result, options.output)
        if unused and COMM_WORLD.rank == 0:
            warnings.warn(f"No solver used these options: {' '.join(unused)}. Check their spelling.", stacklevel=1)
    except (ProblemError, ConvergenceError, MemoryError) as error:
        if COMM_WORLD.rank == 0:
            print(f"fem-control: error: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, ProblemError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
