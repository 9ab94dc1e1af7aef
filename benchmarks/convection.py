"""Tables 5.1 to 5.5 of Pearson and Wathen beside ours.

    scripts/run python benchmarks/convection.py [--cells 32 64 128 256 512] [--tables 5.2 5.4]

It runs under mpiexec too. The paper's h/2 is one over the cells a side.
"""

import argparse

from firedrake import Constant, MeshHierarchy
from firedrake.petsc import PETSc

import fem_control as fc
from fem_control.cases import convection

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


def finest_mesh(cells):
    """Each of its cells is a patch of two elements by two."""
    coarse = min(cells // 2, 16)
    refinements = (cells // coarse).bit_length() - 1
    return MeshHierarchy(convection.square(coarse // 2), refinements)[-1]


def print_table(table, method, inverse_diffusion, meshes):
    name = "double-glazing" if table > "5.3" else "constant-wind"
    solver = "lu" if table == "5.1" else "mg"
    parameters = convection.ONE_SOLVE | {"matching_pc_type": solver}
    rows = PAPER[table, method, inverse_diffusion].split(",")
    paper = dict(zip(CELLS, map(str.split, rows), strict=True))

    PETSc.Sys.Print(f"\nTable {table}: {name}, {method}, ε = 1/{inverse_diffusion}, by {solver}. Ours (the paper's)")
    PETSc.Sys.Print("cells" + "".join(f"{f'β = {beta:.0e}':>12}" for beta in BETAS))
    for cells, mesh in meshes.items():
        line = f"{cells:5}"
        for beta, theirs in zip(BETAS, paper.get(cells, "----"), strict=True):
            problem = convection.problem(name, mesh, Constant(beta), Constant(1 / inverse_diffusion))
            (ours,) = fc.solve(problem, method, solver_parameters=parameters, verbose=False).krylov_iterations
            line += f"{ours:7} {f'({theirs})':>4}"
            PETSc.garbage_cleanup(mesh.comm)
        PETSc.Sys.Print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    sizes = [2**k for k in range(2, 13)]
    parser.add_argument("--cells", type=int, nargs="+", choices=sizes, default=CELLS, metavar="N", help="powers of two")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    options = parser.parse_args()
    PETSc.Options()["options_left"] = False  # the flags are not PETSc's
    meshes = {cells: finest_mesh(cells) for cells in options.cells}
    for table, method, inverse_diffusion in PAPER:
        if table in options.tables:
            print_table(table, method, inverse_diffusion, meshes)
