"""Iteration counts of the Schwarz, multilevel and Schur methods on a problem that is not a flow."""

import firedrake as fd
import numpy as np
import pytest
from common import distance, fields, poisson, poisson_optimum, semilinear, solve, square
from firedrake import COMM_SELF, COMM_WORLD, DirichletBC, ds, dx, grad, inner

import fem_control as fc
from fem_control.kkt.protocols import linearisation_of
from fem_control.levels.transfer import MeshTransfer
from fem_control.linalg import factorisation
from fem_control.preconditioners.subdomains import partition

FIXED = {"snes_forcing": "fixed"}
SCHWARZ = {"mg_levels_pc_python_type": "fem_control.Schwarz", "mg_levels_schwarz_subdomains": 9}


def first_count(problem, method, **parameters):
    return solve(problem, method, **FIXED, **parameters).krylov_iterations[0]


def test_schwarz_follows_the_theory():
    def count(cells=24, subdomains=9, overlap=2, **more):
        return first_count(
            poisson(square(cells), 1e-2), "schwarz", schwarz_subdomains=subdomains, schwarz_overlap=overlap, **more
        )

    base = count()
    assert base <= 16 and count(subdomains=1) == 1
    assert count(subdomains=36) > base > count(overlap=5)
    assert abs(count(cells=48, overlap=5) - base) <= 2
    assert base <= count(sub_pc_type="ilu", sub_pc_factor_levels=2) < count(sub_pc_type="ilu")


def test_the_three_kinds_of_schwarz_are_the_papers_formulas():
    """Two subdomains of a line, whose index sets can be written down. Node 4 belongs to the first."""
    for kind in ("classical", "left", "right"):
        mesh = fd.UnitIntervalMesh(8)
        solver = fc.ControlSolver(
            poisson(mesh, 1.0),
            "schwarz",
            verbose=False,
            solver_parameters={"schwarz_type": kind, "schwarz_subdomains": 2, "schwarz_overlap": 1},
        )
        solver.solve()
        pc, K = solver.snes.ksp.pc, solver.snes.ksp.getOperators()[0]
        numbering = linearisation_of(pc).layout
        node = numbering.gather({field: np.rint(8 * mesh.coordinates.dat.data_ro) for field in numbering.fields})
        b, y = K.createVecs()
        b.array[:] = np.random.default_rng(0).standard_normal(len(node))
        pc.apply(b, y)
        wanted = np.zeros(len(node))
        for extended, own in ((node <= 5, node <= 4), (node >= 3, node > 4)):
            part = np.zeros(len(node))
            part[extended] = np.linalg.solve(
                K[:, :][extended][:, extended], (b.array * (own if kind == "right" else 1))[extended]
            )
            wanted += part * (own if kind == "left" else 1)
        assert y.array == pytest.approx(wanted)


@pytest.mark.parallel([2, 3])
def test_schwarz_is_the_same_on_any_ranks_with_any_halo():
    def run(comm, subdomains, kind, **keywords):
        mesh = fd.UnitDiskMesh(3, comm=comm, **keywords)
        return solve(
            poisson(mesh, 1e-2), "schwarz", schwarz_subdomains=subdomains, schwarz_overlap=3, schwarz_type=kind
        )

    for subdomains, kind in ((7, "left"), (7, "right"), (1, "classical")):
        alone = run(COMM_SELF, subdomains, kind)
        shared = run(
            COMM_WORLD,
            subdomains,
            kind,
            distribution_parameters={"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)},
        )
        assert shared.krylov_iterations == alone.krylov_iterations
        assert shared.objective == pytest.approx(alone.objective, rel=1e-10)


@pytest.mark.parametrize("count", [1, 5, 12, 49, 196])
def test_boxes_have_equal_counts(count):
    x = np.stack(np.meshgrid(np.arange(14.0), np.arange(14.0)), axis=-1).reshape(-1, 2)
    sizes = np.bincount(partition(x, count, COMM_SELF))
    assert len(sizes) == count and sizes.min() >= max(1, sizes.max() - 2)


@pytest.mark.parallel([1, 2])
def test_multigrid_does_not_slow_on_finer_meshes():
    for k in (1, 2, 3):
        result = solve(semilinear(square(8, k)), "multilevel", pc_mg_levels=k + 1)
        assert max(result.krylov_iterations) <= 6 and result.newton_iterations <= 3


@pytest.mark.parallel([1, 2])
def test_the_smoother_takes_numbers_beyond_single_precision():
    mesh, beta = square(8, 2), 1e45
    result = solve(poisson(mesh, beta), "multilevel")
    assert max(result.krylov_iterations) <= 10
    assert distance(beta * poisson_optimum(mesh, beta)[0], beta * result.controls[0]) < 0.01


@pytest.mark.parametrize(
    ("parameters", "most"),
    [
        ({"pc_mg_levels": 2, "multilevel_ratio": 4}, 5),
        ({"pc_mg_levels": 2, "multilevel_ratio": 8}, 7),
        ({"pc_mg_levels": 3, "mg_levels_ksp_max_it": 2}, 3),
        ({"pc_mg_levels": 2, "multilevel_sequencing": False}, 5),
        (
            {
                "pc_mg_levels": 2,
                "mg_coarse": {
                    "ksp_type": "gmres",
                    "ksp_rtol": 0.1,
                    "pc_type": "python",
                    "pc_python_type": "fem_control.Schwarz",
                    "sub_pc_type": "ilu",
                },
            },
            7,
        ),
    ],
)
def test_multilevel_schwarz(parameters, most):
    mesh = square(4, 3)
    result = solve(semilinear(mesh), "multilevel", **SCHWARZ, **parameters)
    assert max(result.krylov_iterations) <= most
    assert distance(solve(semilinear(mesh), "direct").controls[0], result.controls[0]) < 1e-7


@pytest.mark.parametrize(
    ("mesh", "family", "degree", "step"),
    [
        (lambda: square(2), "CG", 3, 1),
        (lambda: square(2, quadrilateral=True), "CG", 2, 2),
        (lambda: square(2), "DG", 1, 1),
        (lambda: fd.UnitCubeMesh(1, 1, 1), "CG", 2, 1),
        (lambda: fd.UnitCubeMesh(1, 1, 2, hexahedral=True), "CG", 1, 1),
    ],
)
def test_interpolation_is_exact_for_polynomials(mesh, family, degree, step):
    hierarchy = fd.MeshHierarchy(mesh(), 2 // step, refinements_per_level=step)
    coarse, fine = (
        fd.Function(fd.FunctionSpace(m, family, degree)).interpolate(
            (x := fd.SpatialCoordinate(m))[0] ** degree - 2 * x[1] * x[0] ** (degree - 1)
        )
        for m in (hierarchy[0], hierarchy[-1])
    )
    transfer, V = MeshTransfer(hierarchy[0], hierarchy[-1]), fine.function_space()
    assert transfer.prolong(V, coarse.dat.data_ro) == pytest.approx(fine.dat.data_ro, abs=1e-12)
    assert transfer.inject(V, fine.dat.data_ro) == pytest.approx(coarse.dat.data_ro, abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_the_shared_coarse_factorisation_is_petscs_own():
    mesh = square(8, 2)
    shared, own = (
        solve(semilinear(mesh), "multilevel", pc_mg_levels=3, **more) for more in ({}, {"mg_coarse_pc_type": "lu"})
    )
    assert [row["krylov"] for row in shared.history] == [row["krylov"] for row in own.history]
    assert distance(own.controls[0], shared.controls[0]) < 1e-12


@pytest.mark.parallel([1, 2])
def test_the_coarsest_matrix_is_factored_once_for_all_levels(monkeypatch):
    def record(ksp):
        if ksp.pc.getType() == "lu":
            factors.add((ksp.handle, ksp.getOperators()[0].stateGet()))
        return set_up(ksp)

    factors, set_up = set(), factorisation.set_up
    monkeypatch.setattr(factorisation, "set_up", record)
    assert max(solve(poisson(square(8, 2)), "multilevel", pc_mg_levels=3).krylov_iterations) <= 6
    assert len(factors) == 1


def boundary_control(mesh):
    V, y, u, v = fields(mesh)
    J = inner(grad(y), grad(y)) * dx + (y - 3 * fd.SpatialCoordinate(mesh)[1]) ** 2 * dx + 1e-2 * u**2 * ds(2)
    return fc.ControlProblem(
        J,
        inner(grad(y), grad(v)) * dx + (y**3 - 5) * v * dx,
        state=y,
        control=u,
        bcs=[DirichletBC(V, 0, 1), DirichletBC(V, u, 2)],
    )


@pytest.mark.parallel([1, 2])
def test_the_variants_of_schur_reach_the_direct_optimum():
    mesh = square(6, 2)
    wanted = solve(boundary_control(mesh), "direct").controls[0]
    for parameters, most in [
        ({}, 8),
        ({"schur_solves": 2}, 22),
        ({"schur_coarse": False}, 16),
        ({"schur_coarse": False, "schur_stationary_its": 4}, 8),
        ({"forward_solves": "lagged"}, 8),
        ({"forward_solves": "approximate"}, 25),
        ({"forward_pc_type": "gamg"}, 8),
        ({"forward_solves": "approximate", "snes_forcing": "eisenstat_walker"}, 20),
    ]:
        result = solve(boundary_control(mesh), "schur", **parameters)
        assert distance(wanted, result.controls[0]) < 1e-7, parameters
        assert max(result.krylov_iterations) <= most, parameters
    assert distance(wanted, solve(boundary_control(mesh), "reduced").controls[0]) < 1e-6


def test_bfgs_shortens_the_later_solves():
    def count(pairs):
        return sum(solve(semilinear(square(16), 1e-5), "schur", bfgs_pairs=pairs, **FIXED).krylov_iterations)

    assert count(30) < 0.85 * count(0)
