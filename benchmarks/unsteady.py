"""Iteration counts for flow matching in the velocity-vorticity form.

algorithms  one-level, two-level and two-grid Newton, as in table VII of Yang and Cai, and the default method
counts      the default method, for several Reynolds numbers and time steps
"""

import argparse
import time

from firedrake import MeshHierarchy, UnitSquareMesh
from firedrake.petsc import PETSc

import fem_control as fc
from fem_control import cli
from fem_control.cases import unsteady

HEADER = (
    f"{'':22}{'Newton a time step':>20}{'Krylov a Newton step':>22}\n"
    f"{'':22}{'mean':>14}{'most':>6}{'mean':>16}{'most':>6}{'tracking':>12}{'seconds':>9}"
)


def show(label, run, *arguments):
    start = time.perf_counter()
    try:
        trajectory = run(*arguments)
    except fc.ConvergenceError as error:
        return PETSc.Sys.Print(f"{label:22}{error}")
    newton, krylov = [step["newton_iterations"] for step in trajectory.steps], trajectory.krylov_iterations
    methods = ", ".join(dict.fromkeys(step["method"] for step in trajectory.steps))
    PETSc.Sys.Print(
        f"{label:22}{sum(newton) / len(newton):14.1f}{max(newton):6}{sum(krylov) / len(krylov):16.1f}"
        f"{max(krylov):6}{trajectory.quantities['tracking'][-1]:12.5f}{time.perf_counter() - start:9.1f}"
        f"  {methods}"
    )


def algorithms(options):
    """The paper's settings: LU on subdomains with an overlap of 2, H = 4h, and tolerances of 1e-6."""
    schwarz = {"schwarz_subdomains": options.subdomains, "schwarz_overlap": 2}
    paper = {"snes_rtol": 1e-6, "ksp_rtol": 1e-6, "snes_forcing": "fixed", "ksp_gmres_restart": 90, "ksp_max_it": 5000}
    two_levels = paper | {
        "pc_mg_levels": 2,
        "multilevel_ratio": 4,
        "mg_levels_pc_python_type": "fem_control.Schwarz",
        **{f"mg_levels_{key}": value for key, value in schwarz.items()},
    }
    mesh = MeshHierarchy(UnitSquareMesh(options.cells // 4, options.cells // 4, quadrilateral=True), 2)[-1]

    def run(method, parameters, end_time=options.end_time):
        problem, t, quantities = unsteady.flow_matching(mesh, 200, "vorticity")
        return fc.TimeStepper(
            problem, t, 0.1, method, quantities=quantities, solver_parameters=parameters, verbose=False
        ).run(end_time)

    run("auto", {}, 0.1)  # so that no row pays for the compiler
    show("one-level", run, "schwarz", paper | schwarz)
    show("two-level", run, "multilevel", two_levels | {"multilevel_sequencing": False})
    show("two-grid", run, "multilevel", two_levels)
    show("default", run, "auto", {"snes_rtol": 1e-6})


def counts(options):
    def run(reynolds, dt):
        command = f"flow-matching --quiet --cells {options.cells} --end-time {options.end_time}"
        parsed = cli.parser().parse_args(f"{command} --reynolds {reynolds} --dt {dt}".split())
        return unsteady.run_flow_matching(parsed)[0]

    for dt in options.dt:
        for reynolds in options.reynolds:
            show(f"Re {reynolds:g}, dt {dt:g}", run, reynolds, dt)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=("algorithms", "counts"))
    parser.add_argument("--cells", type=int, default=256, help="a multiple of 4 (256)")
    parser.add_argument("--end-time", type=float, default=1.0, help="(1)")
    parser.add_argument("--subdomains", type=int, default=64, help="for algorithms (64)")
    parser.add_argument("--reynolds", type=float, nargs="+", default=[200, 400], help="for counts (200 400)")
    parser.add_argument(
        "--dt", type=float, nargs="+", default=[0.05, 0.1, 0.25, 0.5], help="for counts (0.05 0.1 0.25 0.5)"
    )
    options = parser.parse_args()
    for word in ("--cells", "--end-time", "--subdomains", "--reynolds", "--dt"):  # PETSc would call them unused
        del PETSc.Options()[word]
    PETSc.Sys.Print(HEADER)
    {"algorithms": algorithms, "counts": counts}[options.table](options)
