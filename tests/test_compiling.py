"""What each rank does to get a form's kernels."""

import firedrake as fd
import loopy
import numpy as np
import pytest
import tsfc.driver
from common import square
from firedrake import FunctionSpace, TestFunction, TrialFunction, dS, ds, dx
from pyop2.caching import DictLikeDiskAccess, clear_memory_cache
from ufl.algorithms.check_arities import ArityMismatch

from fem_control._accelerate import building, enabled, private
from fem_control.discretisation.second_opinion import Plain
from fem_control.kkt.assembly import Assembly

pytestmark = pytest.mark.skipif(not enabled(), reason="Firedrake compiles the forms")


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def unseen(comm):
    """A number that is in no form of any cache."""
    return comm.bcast(np.random.default_rng().uniform(1, 2))


@pytest.mark.parallel(2)
def test_one_rank_generates_a_kernel_and_one_reads_it(monkeypatch):
    """The mesh is new, so nobody has yet asked for its facets."""
    comm = fd.COMM_WORLD.Dup()
    mesh, c, first = square(2, comm=comm), unseen(comm), int(comm.rank == 0)
    integrals = counted(monkeypatch, tsfc.driver, "compile_integral")
    codes = counted(monkeypatch, loopy, "generate_code_v2")
    files = counted(monkeypatch, DictLikeDiskAccess, "read")
    form = c * ds(mesh) + c * dS(mesh)
    length = 6 + 2 * np.sqrt(2)
    assert Assembly(form, False)() == pytest.approx(c * length)
    assert (len(integrals), len(codes), len(files)) == (2 * first, 2 * first, 0)
    clear_memory_cache(comm)
    assert Assembly(form, False)() == pytest.approx(c * length)
    assert (len(integrals), len(codes), len(files)) == (2 * first, 2 * first, first)
    assert Plain(c * dx(mesh))() == pytest.approx(c)
    assert (len(integrals), len(codes)) == (3 * first, 3 * first)


@pytest.mark.parallel(2)
def test_every_rank_goes_on_to_number_its_objects_alike():
    """Or the ranks' later forms would differ, and with them what each finds in a cache."""
    mesh = square(2)
    V = FunctionSpace(mesh, "CG", 1)

    def numbers():
        return np.array([each.count() for each in (fd.Constant(0), fd.Function(V), fd.Index())])

    before = numbers()
    Assembly(unseen(mesh.comm) * fd.grad(fd.Function(V)) ** 2 * dx, False)()
    first, second = mesh.comm.allgather(numbers() - before)
    assert (first == second).all()


@pytest.mark.parallel(2)
def test_a_sum_that_the_ranks_order_differently():
    """UFL orders constants by their names. The second form is new to one rank only."""
    mesh = square(2)
    for name in ("a", "az"[mesh.comm.rank]):
        a, b = fd.Constant(0, name=name), fd.Constant(0, name="m")
        form = (fd.sin(a) + fd.sin(b)) * a * dx(mesh)
        a.assign(1), b.assign(2)
        for assemble in (Assembly(form, False), Plain(form)):
            assert assemble() == pytest.approx(np.sin(1) + np.sin(2))


@pytest.mark.parallel(2)
def test_the_first_ranks_errors_reach_every_rank(monkeypatch, tmp_path):
    mesh = square(2)
    v = TestFunction(FunctionSpace(mesh, "CG", 1))
    with pytest.raises(ArityMismatch):
        Assembly(v * v * dx, False)()

    form = unseen(mesh.comm) * dx(mesh)
    with monkeypatch.context() as patch:
        patch.setattr(loopy, "generate_code_v2", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            Assembly(form, False)()

    (tmp_path / "file").touch()
    monkeypatch.setattr(private, "kernel_cache", lambda: DictLikeDiskAccess(tmp_path / "file"))
    with pytest.raises(NotADirectoryError):
        Assembly(form, False)()


@pytest.mark.parametrize("space", [FunctionSpace, fd.VectorFunctionSpace])
def test_a_matrix_kernel_does_not_include_petsc(space, monkeypatch):
    comm = fd.COMM_SELF.Dup()
    V = space(square(2, comm=comm), "CG", 1)
    loads = counted(monkeypatch, building, "load")
    mass = Assembly(fd.inner(TrialFunction(V), TestFunction(V)) * dx, False).loops.matrix({}, local=True)
    assert mass[:, :].sum() == pytest.approx(V.block_size)
    ((code, _),) = loads
    assert "petsc" not in code


def test_firedrake_compiles_the_same_form_before_or_after():
    mesh = square(2)
    f = fd.Function(FunctionSpace(mesh, "CG", 1)).assign(1)
    s = fd.Function(FunctionSpace(mesh, "R", 0)).assign(1)
    for order in (1, -1):
        c = unseen(mesh.comm)
        for assemble in (fd.assemble, lambda form: Assembly(form, False)())[::order]:
            assert assemble(c * s * f * dx(degree=1)) == pytest.approx(c)
