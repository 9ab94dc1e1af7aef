"""Each rank's memory, messages and collectives in a Newton step, at a fixed size for each rank.

scripts/run python benchmarks/ranks.py [geometric] [algebraic] [work] [cold] [--ranks 4 8 16] [--cells 128]

It counts and does not time, so there may be more ranks than cores. The step is the second on the finest mesh, with a
new Jacobian on every level. Each figure is the largest of any rank. It needs Open MPI.

``work`` times that step on one rank, and splits it into what grows with the shares and what does not.
``cold`` counts the kernels that each rank generates, with an empty compiler cache, on the first number of ranks.
"""

import argparse
import cProfile
import ctypes
import math
import os
import resource
import subprocess
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import header, measure, row, serve

CALLERS = ("PETSc", "mpi4py", "MUMPS")
COARSE = 16  # the fewest cells on a side of the coarsest mesh
# The buffers of these have an entry for each rank, if only on their root.
WIDE = ("gather", "scatter", "alltoall", "split")
GENERATORS = {
    "compile_integral": "TSFC: integrals",
    "compile_expression_dual_evaluation": "TSFC: interpolations",
    "generate_code_v2": "loopy",
}
OBSERVER = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_long, ctypes.c_int)


class Traffic:
    """What this rank has handed to MPI."""

    def __init__(self):
        self.start = time.process_time()
        self.messages = Counter()  # by caller
        self.collectives = Counter()
        self.peers = Counter()
        self.sent = 0  # bytes
        self.shared = 0
        self.wide = 0

    def add(self, function, library, length, peer):
        name = Path(library.decode())
        caller = "mpi4py" if name.parent.name == "mpi4py" else "PETSc" if "petsc" in name.name.lower() else "MUMPS"
        if peer >= 0:
            self.messages[caller] += 1
            self.peers[peer] += 1
            self.sent += length
        else:
            self.collectives[caller] += 1
            self.shared += length
            self.wide += any(word in function.decode().lower() for word in WIDE)

    def numbers(self):
        return {
            "neighbours": len(self.peers),
            "messages to one": max(self.peers.values(), default=0),
            **{f"messages {caller}": self.messages[caller] for caller in CALLERS},
            **{f"collectives {caller}": self.collectives[caller] for caller in CALLERS},
            "wide": self.wide,
            "kB sent": round(self.sent / 1e3),
            "kB shared": round(self.shared / 1e3),
        }


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**10


def step(library, coarsening, cells):
    # Loaded first, its functions are those that the other libraries find.
    hook = ctypes.c_void_p.in_dll(ctypes.CDLL(library, ctypes.RTLD_GLOBAL), "observer")
    from firedrake import COMM_WORLD, UnitSquareMesh
    from problems import quasilinear

    import fem_control as fc

    imported = peak()
    side = cells * math.sqrt(COMM_WORLD.size)
    refinements = int(math.log2(side / COARSE))
    coarse = round(side / 2**refinements)
    problem = quasilinear(fc.mesh_hierarchy(UnitSquareMesh(coarse, coarse), refinements)[-1])
    parameters = {"multilevel_coarsening": coarsening, "multilevel_sequencing": False, "snes_reuse_ratio": 0}
    solver = fc.ControlSolver(problem, "multilevel", solver_parameters=parameters, verbose=False)

    steps = [Traffic()]
    solver.on_iterate = lambda _: steps.append(Traffic())
    observer = OBSERVER(lambda *call: steps[-1].add(*call))
    hook.value = ctypes.cast(observer, ctypes.c_void_p).value
    result = solver.solve()
    hook.value = None

    first, second = (each.numbers() for each in steps[:2])
    own = second | {"MB": peak() - imported, "first": sum(steps[0].collectives.values()), "first wide": first["wide"]}
    own["seconds"] = steps[2].start - steps[1].start
    everyones = COMM_WORLD.allgather(own)
    unknowns = 3 * problem.state.function_space().dim() // COMM_WORLD.size
    krylov = result.krylov_iterations[1]
    return {key: max(each[key] for each in everyones) for key in own} | {"unknowns": unknowns, "Krylov": krylov}


def compiling():
    from firedrake import COMM_WORLD, UnitSquareMesh
    from problems import quasilinear

    import fem_control as fc

    with cProfile.Profile() as profile:
        fc.solve(quasilinear(fc.mesh_hierarchy(UnitSquareMesh(COARSE, COARSE), 3)[-1]), verbose=False)
    calls = Counter()
    for entry in profile.getstats():
        calls[getattr(entry.code, "co_name", None)] += entry.callcount
    return {name: COMM_WORLD.allgather(calls[name]) for name in GENERATORS}


def work(**case):
    return step(**case) if case else compiling()


def serial(library, cells):
    """Both meshes have the same coarsest level."""
    case = {"library": library, "coarsening": "geometric"}
    one, sixteen = (
        min(measure(__file__, case | {"cells": n})["seconds"] for _ in range(2)) for n in (cells, 4 * cells)
    )
    share = (sixteen - one) / 15
    header("CPU seconds of a step: one share", "sixteen", "for each share", "for none")
    row(one, sixteen, share, one - share)


def cold(folder, ranks):
    for variable in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"):
        os.environ[variable] = f"{folder}/{variable}"
    run = measure(__file__, {}, ranks)
    header("with an empty compiler cache", "calls on rank 0", "the most on another")
    for name, label in GENERATORS.items():
        row(label, run[name][0], max(run[name][1:]))


def build(folder):
    library = f"{folder}/traffic.so"
    source = Path(__file__).with_name("traffic.c")
    subprocess.run(["mpicc", "-shared", "-fPIC", "-O1", source, "-o", library, "-ldl", "-lmpi_mpifh"], check=True)
    return library


def table(library, kinds, sizes, cells):
    callers = " + ".join(CALLERS)
    header(
        *("levels", "ranks", "unknowns a rank", "MB", "Krylov", "neighbours", f"messages: {callers}", "to one"),
        *("kB sent", f"collectives: {callers}", "wide", "kB in them", "collectives up to the first step", "wide"),
    )
    for kind in kinds:
        case = {"library": library, "coarsening": kind}
        measure(__file__, case | {"cells": cells // 2}, 2)  # so that no measured run compiles
        for ranks in sizes:
            run = measure(__file__, case | {"cells": cells}, ranks)
            messages, collectives = (
                " + ".join(str(run[f"{what} {caller}"]) for caller in CALLERS) for what in ("messages", "collectives")
            )
            size = f"{run['unknowns']:,}", run["MB"], run["Krylov"]
            near = run["neighbours"], messages, run["messages to one"], run["kB sent"]
            far = collectives, run["wide"], run["kB shared"], run["first"], run["first wide"]
            row(kind, ranks, *size, *near, *far)


if __name__ == "__main__":
    serve(work)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["geometric", "algebraic", "work", "cold"], metavar="PART")
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 8, 16])
    parser.add_argument("--cells", type=int, default=128, help="on a side of a rank's share (128)")
    options = parser.parse_args()
    # A rank that waits must leave its core to the others.
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
    with TemporaryDirectory() as folder:
        library = build(folder)
        kinds = [part for part in options.parts if part not in ("work", "cold")]
        if kinds:
            table(library, kinds, options.ranks, options.cells)
        if "work" in options.parts:
            serial(library, options.cells)
        if "cold" in options.parts:
            cold(folder, options.ranks[0])
