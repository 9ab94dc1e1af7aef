"""Tables 5.1 to 5.5 of Pearson and Wathen beside ours, or the growth of time and memory with the mesh.

    python benchmarks/convection.py [--cells 32 64 128 256 512] [--tables 5.2 5.4]
    python benchmarks/convection.py --scaling [--cells 128 256 512 1024]

The tables run under mpiexec too. The paper's h/2 is one over the cells a side.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

BETAS = (1e-2, 1e-4, 1e-6, 1e-8)
CELLS = (4, 8, 16, 32, 64, 128)
# By table, method and 1/ε: the paper's iterations for each β, on each of CELLS. "?" is illegible in our copy.
PAPER = {
    ("5.1", "minres", 250): "13 7 5 3, 13 9 5 3, 13 11 5 3, 13 12 7 3, 13 12 7 4, 12 11 9 5",
    ("5.1", "bramble-pasciak", 250): "11 9 6 6, 12 10 7 6, 12 13 9 7, 13 14 10 7, 13 14 12 8, 13 15 15 10",
    ("5.2", "minres", 100): "13 7 5 3, 13 9 5 3, 13 11 5 3, 13 12 7 3, 13 13 7 5, 13 11 9 5",
    ("5.2", "minres", 500): "13 7 ? 3, 13 9 4 3, 13 11 5 3, 13 12 7 3, 13 12 7 4, 12 11 9 5",
    ("5.3", "bramble-pasciak", 100): "10 9 6 6, 12 10 7 6, 12 13 9 7, 13 14 10 7, 13 15 12 9, 13 15 15 11",
    ("5.3", "bramble-pasciak", 500): "11 8 6 6, 12 10 7 6, 12 13 9 7, 13 14 10 7, 13 14 12 8, 13 15 14 9",
    ("5.4", "minres", 100): "13 7 4 3, 15 7 4 3, 13 7 5 3, 13 9 5 3, 13 11 7 3, 13 11 9 5",
    ("5.4", "minres", 500): "15 7 ? 3, 21 7 4 3, 19 9 5 3, 12 9 5 3, 12 9 5 3, 12 11 ? 3",
    ("5.5", "bramble-pasciak", 100): "10 7 6 6, 12 8 6 6, 12 10 7 6, 13 12 9 7, 13 15 11 8, 13 15 15 10",
    ("5.5", "bramble-pasciak", 500): "12 7 6 6, 16 8 6 6, 17 9 7 6, 13 11 7 6, 13 13 9 7, 13 15 11 7",
}
TABLES = sorted({table for table, _, _ in PAPER})


def tables(wanted, sizes):
    # Imported here, for a process that has started MPI cannot start those of ``scaling``.
    from firedrake import Constant, MeshHierarchy
    from firedrake.petsc import PETSc

    import fem_control as fc
    from fem_control.cases import convection

    meshes = {}
    for cells in sizes:
        coarse = min(cells // 2, 16)
        meshes[cells] = MeshHierarchy(convection.square(coarse // 2), (cells // coarse).bit_length() - 1)[-1]
    for (table, method, inverse), rows in PAPER.items():
        if table not in wanted:
            continue
        name, solver = "double-glazing" if table > "5.3" else "constant-wind", "lu" if table == "5.1" else "mg"
        paper = dict(zip(CELLS, map(str.split, rows.split(",")), strict=True))
        PETSc.Sys.Print(f"\nTable {table}: {name}, {method}, ε = 1/{inverse}, factors by {solver}. Ours (the paper's)")
        PETSc.Sys.Print("cells" + "".join(f"{f'β = {beta:.0e}':>12}" for beta in BETAS))
        for cells, mesh in meshes.items():
            line = f"{cells:5}"
            for beta, theirs in zip(BETAS, paper.get(cells, "----"), strict=True):
                problem = convection.problem(name, mesh, Constant(beta), Constant(1 / inverse))
                parameters = convection.ONE_SOLVE | {"matching_pc_type": solver}
                (ours,) = fc.solve(problem, method, solver_parameters=parameters, verbose=False).krylov_iterations
                line += f"{ours:7} {f'({theirs})':>4}"
                PETSc.garbage_cleanup(mesh.comm)
            PETSc.Sys.Print(line, flush=True)


def measure(method, cells):
    """One solve in a process of its own: its report, and its peak memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.json"
        command = [
            sys.executable,
            "-m",
            "fem_control.cli",
            "double-glazing",
            "--beta",
            "1e-4",
            "--diffusion",
            "0.002",
            "--cells",
            str(cells),
            "--method",
            method,
            "--quiet",
            "--json",
            str(report),
        ]
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
        if status:
            sys.exit(f"This failed: {' '.join(command)}")
        return json.loads(report.read_text()), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def scaling(sizes):
    for method in ("minres", "bramble-pasciak"):
        measure(method, 32)  # compiles the kernels
        _, base = measure(method, 32)
        print(
            f"\ndouble-glazing, {method}, β = 1e-4, ε = 1/500. The last two columns are for each unknown; the last "
            f"leaves out the {base / 1e6:.0f} MB that 32 cells take."
        )
        print("cells   unknowns  iterations  seconds      MB      µs   bytes")
        for cells in sizes:
            report, memory = measure(method, cells)
            n, seconds = report["unknowns"], report["seconds"]
            print(
                f"{cells:5} {n:10,} {sum(report['krylov_iterations']):11} {seconds:8.1f} {memory / 1e6:7.0f} "
                f"{1e6 * seconds / n:7.1f} {(memory - base) / n:7.0f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--cells", type=int, nargs="+", choices=[2**k for k in range(2, 13)], metavar="N", help="powers of two, from 4"
    )
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--scaling", action="store_true", help="time and memory, on one rank")
    options = parser.parse_args()
    del sys.argv[1:]  # they are not PETSc's
    if options.scaling:
        scaling(options.cells or (128, 256, 512, 1024))
    else:
        tables(options.tables, options.cells or CELLS)
