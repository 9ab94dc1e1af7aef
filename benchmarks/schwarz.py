"""The tables of Prudencio and Cai, and the trends of Prudencio, Byrd and Cai, on the cavity.

    scripts/run python benchmarks/schwarz.py [table1] [table2] [trends] [--largest] [--cap N]

Tables 1 and 2 count the Krylov iterations, to 1e-4, of the first Newton step on the fine mesh, from the coarse optimum.
The trends average over a whole solve from rest. These are counts, so they do not depend on the machine or the ranks.
"""

import argparse

from firedrake import COMM_WORLD, MeshHierarchy, UnitSquareMesh, prolong
from measure import header, row

import fem_control as fc
from fem_control.cases.flows import SYMMETRIC, cavity

PAPER = {
    "ksp_rtol": 1e-4,
    "snes_forcing": "fixed",
    "snes_reuse": False,
    "snes_saddle": "ignore",
    "ksp_gmres_restart": 90,
}


def first_step(reynolds, cells, subdomains, overlap, kind, interpolation, smoothing, cap):
    """``interpolation=None`` is the one-level method."""
    mesh = MeshHierarchy(UnitSquareMesh(35, 35, quadrilateral=True), (cells // 35).bit_length() - 1)
    coarse, problem = (cavity(m, reynolds, "vorticity")[0] for m in (mesh[1], mesh[-1]))
    schwarz = {"schwarz_subdomains": subdomains, "schwarz_overlap": overlap, "schwarz_type": kind}
    parameters = PAPER | {"ksp_max_it": cap, "snes_max_it": 1}
    if interpolation:
        parameters |= {
            "pc_mg_levels": 2,
            "multilevel_ratio": cells // 70,
            "multilevel_interpolation": interpolation,
            "mg_levels": schwarz | {"pc_python_type": "fem_control.Schwarz", "ksp_max_it": smoothing},
        }
    else:
        fc.solve(coarse, solver_parameters=SYMMETRIC, verbose=False)
        for source, target in zip(
            (*coarse.state.subfunctions, coarse.control), (*problem.state.subfunctions, problem.control), strict=True
        ):
            prolong(source, target)
        parameters |= schwarz
    try:
        result = fc.solve(
            problem, "multilevel" if interpolation else "schwarz", solver_parameters=parameters, verbose=False
        )
    except fc.ConvergenceError as error:  # one step is all that was asked for
        result = error.result
    count = result.krylov_iterations[0]
    return count if count < cap else f"over {cap}"


def table1(cap):
    show(header, "levels", "interpolation", "smoothing", "left: paper", "ours", "right: paper", "ours")
    for interpolation, smoothing, left, right in [
        ("pollution-removing", 1, 21, 28),
        ("extended", 1, "", ""),
        (None, "", 336, 973),
        ("standard", 1, 1110, 1150),
        ("standard", 2, 356, 222),
    ]:
        ours = [first_step(250, 280, 49, 10, kind, interpolation, smoothing, cap) for kind in ("left", "right")]
        show(row, 2 if interpolation else 1, interpolation or "", smoothing, left, ours[0], right, ours[1])


def table2(cap, largest):
    show(header, "subdomains", "cells", "overlap", "restriction", "smoothing", "paper", "ours")
    rows = [
        (25, 4, 140, "right", 1, 20),
        (25, 4, 280, "right", 1, 23),
        (49, 2, 140, "right", 1, 18),
        (49, 2, 280, "right", 1, 21),
        (100, 2, 140, "left", 1, 18),
        (100, 2, 280, "left", 1, 25),
    ]
    if largest:
        rows.append((100, 2, 560, "right", 2, 27))
    for subdomains, fraction, cells, kind, smoothing, paper in rows:
        overlap = cells // round(subdomains**0.5) // fraction
        ours = first_step(300, cells, subdomains, overlap, kind, "pollution-removing", smoothing, cap)
        show(row, subdomains, cells, overlap, kind, smoothing, paper, ours)


def trends(largest):
    show(header, "table", "problem", "cells", "subdomains", "overlap", "restriction", "paper: Newton, Krylov", "ours")
    rows = [
        ("5.1", 64, 16, 1, "5, 46"),
        ("5.1", 64, 64, 1, "5, 69"),
        ("5.1", 128, 16, 2, "5, 47"),
        ("5.2", 64, 16, 1, "7, 92"),
        ("5.3", 64, 16, 2, "7, 58"),
        ("5.4", 64, 16, 4, "7, 47"),
        ("5.3", 64, 32, 2, "7, 119"),
        ("5.3", 64, 64, 2, "7, 155"),
        ("5.3", 128, 16, 4, "8, 59"),
        ("5.5", 64, 16, 2, "7, 59"),
        ("5.6", 64, 16, 4, "7, 47"),
        ("5.6", 64, 64, 4, "7, 105"),
    ]
    if largest:
        rows.append(("5.3", 256, 16, 8, "7, 62"))
    for table, cells, subdomains, overlap, paper in rows:
        controlled = table != "5.1"
        kind = "right" if table in ("5.5", "5.6") else "classical"
        problem, _ = cavity(UnitSquareMesh(cells, cells, quadrilateral=True), 200, "vorticity", controlled)
        schwarz = {"schwarz_subdomains": subdomains, "schwarz_overlap": overlap, "schwarz_type": kind}
        solve = fc.solve if controlled else fc.simulate
        result = solve(problem, "schwarz", solver_parameters=PAPER | schwarz | {"snes_rtol": 1e-6}, verbose=False)

        counts = result.krylov_iterations
        ours = f"{len(counts)}, {sum(counts) / len(counts):.0f}"
        show(row, table, "control" if controlled else "simulation", cells, subdomains, overlap, kind, paper, ours)


def show(function, *cells):
    if COMM_WORLD.rank == 0:
        function(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["table1", "table2", "trends"])
    parser.add_argument("--largest", action="store_true", help="add the papers' largest meshes, which need over 20 GB")
    parser.add_argument("--cap", type=int, default=180, help="the most Krylov iterations in tables 1 and 2")
    options = parser.parse_args()
    for part in options.parts:
        {
            "table1": lambda: table1(options.cap),
            "table2": lambda: table2(options.cap, options.largest),
            "trends": lambda: trends(options.largest),
        }[part]()
