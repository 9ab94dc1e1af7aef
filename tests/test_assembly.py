"""The loops over a mesh against Firedrake's assembler, which shares only the kernels' code with them."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, optimality_system, semilinear, square
from firedrake import Constant, Function, FunctionSpace, TestFunction, TrialFunction, dS, ds, dx, inner
from pyop2.caching import DictLikeDiskAccess, clear_memory_cache

import fem_control as fc
from fem_control._accelerate import kernels, private
from fem_control.kkt.assembly import Assembly
from fem_control.levels.coarse_lagrangian import coarsen
from fem_control.linalg.parallel import product


def noise(V):
    f = Function(V)
    for part, dat in zip(V, f.dat, strict=True):
        seed = 0 if part.ufl_element().family() == "Real" else V.comm.rank
        dat.data[...] = np.random.default_rng([seed, f.count() * bool(seed)]).uniform(1, 2, dat.data.shape)
    return f


def assert_assembles(form, loops=True, **keywords):
    assembly, theirs = Assembly(form, False, **keywords), fd.assemble(form, **keywords)
    assert (assembly.loops is not None) == loops
    for _ in range(2):
        assert assembly() == pytest.approx(theirs.dat.data_ro.ravel() if assembly.rank else theirs, abs=1e-12)


@pytest.mark.parallel([1, 3])
def test_every_measure_and_kind_of_data():
    mesh = square(4)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [left], [7])
    V, R = fd.VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    w, p, unused, s = fd.split(noise(V * FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 1) * R))
    v, r, a, b = TestFunction(V), noise(R), Constant([2, 3]), Constant(5)
    L = b * inner(w, v) * dx(7) + s * inner(p, v) * dx + inner(a, v) * ds(1) + r * v[0] * ds
    L += fd.avg(r * inner(p, v)) * dS
    assert_assembles(L)
    assert_assembles(inner(w, a) * dx(7) + r * ds)


@pytest.mark.parallel([1, 2])
def test_what_the_mesh_supplies():
    """The orientations of a surface's cells, the cells' sizes, and the orientations of a hexahedron's facets."""
    sphere = fd.UnitIcosahedralSphereMesh(1)
    sphere.init_cell_orientations(fd.SpatialCoordinate(sphere))
    assert_assembles(fd.div(TestFunction(FunctionSpace(sphere, "RT", 1))) * fd.SpatialCoordinate(sphere)[0] * dx)
    assert_assembles(TestFunction(FunctionSpace(square(3), "Hermite", 3)) * dx)
    f = noise(FunctionSpace(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), "DQ", 1))
    assert_assembles(f("+") * f("-") * dS)


@pytest.mark.parallel([1, 2])
def test_a_diagonal_a_component_and_a_form_that_is_left_to_firedrake():
    mesh = square(3)
    V = FunctionSpace(mesh, "CG", 1)
    assert_assembles(TrialFunction(V) * TestFunction(V) * dx, diagonal=True)
    w, f = noise(fd.VectorFunctionSpace(mesh, "CG", 1)), noise(V)
    assert_assembles(w.sub(1) / f * TestFunction(V) * dx)
    assert_assembles(noise(FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 2), "CG", 1)) * dx, loops=False)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("bent", [False, True])
def test_the_coarse_levels_run_the_fine_kernels(bent):
    """Once the fine cells are bent, the coarse ones follow them."""
    *coarser, mesh = fc.mesh_hierarchy(square(2, quadrilateral=True), 2)
    mesh.coordinates.dat.data[:, 0] += 0.1 * bent * mesh.coordinates.dat.data_ro.prod(axis=1)
    V, y, u, v = fields(mesh)
    F = noise(V) * y**2 * v * dx + Constant(2) * u * v * ds(2)
    fine = system = optimality_system(fc.ControlProblem(y**2 * dx, F, state=y, control=u)).lagrangian
    for mesh in reversed(coarser):
        system = coarsen(system, mesh)
        system.model.refresh()
    assert fd.assemble(1 * dx(system.model.mesh)) == pytest.approx(1 + 0.05 * bent)
    for field in system.model.fields:
        field.set(noise(field.space).dat.data_ro)
    for term, finest in zip([*system.gradients, *system.blocks], [*fine.gradients, *fine.blocks], strict=True):
        assert term.assembly.loops.kernels is finest.assembly.loops.kernels
        theirs = fd.assemble(term.form)
        if term in system.gradients:
            assert term() == pytest.approx(theirs.dat.data_ro, abs=1e-12)
        else:
            x = term.column.field.values
            assert term.times(x)[0] == pytest.approx(product(theirs.petscmat, x), abs=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("which", ["state", "control", "datum"])
@pytest.mark.slow
def test_a_restricted_space_gives_the_optimum_of_the_whole(which):
    """The condition on side 1 makes the state and the optimal control vanish there."""

    def optimum(spaces):
        y, u, d = (Function(spaces.get(name, V)) for name in ("state", "control", "datum"))
        v, bc = TestFunction(y.function_space()), fd.DirichletBC(y.function_space(), 0, 1)
        J, F = ((y - d.assign(1)) ** 2 + u**2) * dx, (inner(fd.grad(y), fd.grad(v)) - u * v) * dx
        return fc.solve(fc.ControlProblem(J, F, state=y, control=u, bcs=bc), "multilevel", verbose=False).objective

    V = FunctionSpace(square(4, 1), "CG", 1)
    assert optimum({which: fd.RestrictedFunctionSpace(V, [1])}) == pytest.approx(optimum({}), rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_the_code_is_generated_once_unless_the_first_rank_has_lost_it(tmp_path, monkeypatch):
    """Each rank has a cache of its own here, as on a cluster with no shared disk."""
    comm, generated, generate = fd.COMM_WORLD.Dup(), [], kernels._generate
    monkeypatch.setattr(private, "kernel_cache", lambda: DictLikeDiskAccess(tmp_path / str(comm.rank)))
    monkeypatch.setattr(kernels, "_generate", lambda *arguments: generated.append(0) or generate(*arguments))
    form = Constant(3) * dx(domain=square(2, comm=comm))

    def count():
        clear_memory_cache(comm)
        assert Assembly(form, False)() == pytest.approx(3)
        return len(generated)

    assert count() == count() == 1
    for file in (tmp_path / "0").rglob("*.pickle") if comm.rank == 0 else ():
        file.unlink()
    assert count() == count() == 2
    monkeypatch.setattr(kernels, "_installation", lambda: "another")
    assert count() == 3


@pytest.mark.parallel([1, 2])
def test_blocks_that_are_merged_a_few_rows_at_a_time(monkeypatch):
    """As those of a large matrix are. It is still the derivative of the gradient."""
    monkeypatch.setattr("fem_control.kkt.matrix.CACHED", 100)
    monkeypatch.setattr("fem_control.kkt.matrix.WORTH_A_CALL", 1)
    system = optimality_system(semilinear(square(6)))
    z, p = np.random.default_rng(system.comm.rank).uniform(1, 2, (2, system.layout.size))
    jacobian = None
    for point in (z, 2 * z):
        jacobian = system.linearise(point, jacobian)
        ahead, behind = (system.evaluate(point + h * p).gradient for h in (1e-5, -1e-5))
        assert jacobian.apply(p) == pytest.approx((ahead - behind) / 2e-5, abs=1e-8)
