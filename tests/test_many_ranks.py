"""What must not grow with the ranks, or sit on one. Three ranks count as many here."""

import ctypes
from collections import defaultdict

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from common import distance, fields, semilinear, solve, square
from firedrake import Constant, dx, grad, inner
from mpi4py import MPI

import fem_control as fc
from fem_control.analysis.precision import ROOT_ERROR, Precision
from fem_control.io.checkpoints import search
from fem_control.kkt.matrix import MergedMatrix
from fem_control.levels import galerkin
from fem_control.linalg import factorisation, parallel
from fem_control.linalg.parallel import Routes, from_rows, largest
from fem_control.reduced import definite

WORLD = MPI.COMM_WORLD


@pytest.fixture
def many(monkeypatch):
    monkeypatch.setattr(parallel, "MANY_RANKS", 3)
    monkeypatch.setattr(definite, "LARGE", 0)


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.setattr(factorisation.Solver, "update", lambda *_: pytest.fail("a factorisation"))


def share(array):
    """This rank's rows. The middle one of three ranks has none."""
    ends = np.array([0, 0.3, 0.3, 1] if WORLD.size == 3 else np.linspace(0, 1, WORLD.size + 1)) * array.shape[0]
    return array[int(ends[WORLD.rank]) : int(ends[WORLD.rank + 1])]


def distributed(matrix):
    rows = share(sp.csr_array(matrix))
    return from_rows(rows, rows.shape[0], WORLD)


def laplacian(size, diagonal=2.0):
    return sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


class Watched(MPI.Intracomm):
    """It notes the methods that are looked up."""

    seen: list[str] = []

    def __getattribute__(self, name):
        Watched.seen.append(name.lower())
        return super().__getattribute__(name)


@pytest.mark.parallel([1, 3])
def test_routes_lead_to_the_owners_with_no_all_to_all():
    table = np.random.default_rng(0).random((50, 2))
    own = share(table)
    comm = Watched(WORLD.Dup())
    Watched.seen.clear()
    for trial in range(50):  # so that quick ranks run ahead
        random = np.random.default_rng([trial, WORLD.rank])
        indices = random.integers(0, 50, random.integers(0, 4) ** 3)
        routes = Routes(len(own), indices, comm)
        assert np.array_equal(routes.fetch(own), table[indices])
        assert np.array_equal(routes.send(table[indices]), own[routes.asked])
    assert not any("alltoall" in name for name in Watched.seen)
    Watched.seen.clear()
    routes.fetch(own)
    assert not any(word in name for name in Watched.seen for word in ("all", "barrier", "bcast", "scan"))
    comm.Free()


@pytest.mark.parallel(2)
def test_a_users_receive_takes_none_of_our_messages():
    theirs = np.zeros(1)
    request = WORLD.Irecv(theirs, MPI.ANY_SOURCE, MPI.ANY_TAG)
    other = 1 - WORLD.rank
    assert Routes(1, np.array([other]), WORLD).fetch(np.array([10.0 + WORLD.rank])) == 10 + other
    WORLD.Send(np.array([7.0]), other)
    request.Wait()
    assert theirs == 7


@pytest.mark.parallel([1, 3])
def test_all_ranks_see_a_nan_of_any():
    for rank in range(WORLD.size):
        assert np.isnan(largest([np.nan if rank == WORLD.rank else 1.0], WORLD))
    assert largest([WORLD.rank - 5.0], WORLD, -np.inf) == WORLD.size - 6


@pytest.mark.parallel(3)
def test_later_steps_find_no_routes_again(many, monkeypatch):
    """With measurements at points, bounds and Galerkin levels."""
    handshakes = []
    handshake = parallel.handshake
    monkeypatch.setattr(parallel, "handshake", lambda *arguments: handshakes.append(1) or handshake(*arguments))
    counts = {MergedMatrix: defaultdict(list), galerkin.GalerkinLevels: defaultdict(list)}
    for cls, by_object in counts.items():

        def counted(self, argument, update=cls.update, by_object=by_object):
            before = len(handshakes)
            update(self, argument)
            by_object[self].append(len(handshakes) - before)

        monkeypatch.setattr(cls, "update", counted)

    def optimum(method, **parameters):
        base = semilinear(mesh)
        J = base.J + (fd.interpolate(base.state, points) - 3) ** 4 / 1000 * dx(points.mesh())
        problem = fc.ControlProblem(J, base.F, state=base.state, control=base.control, bcs=base.bcs, bounds=(0, 60))
        return solve(problem, method, **parameters).controls[0]

    mesh = square(16)
    points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))), "DG", 0)
    found = optimum("multilevel", multilevel_coarsening="algebraic")
    for by_object in counts.values():
        later = [count for each in by_object.values() for count in each[1:]]
        assert later and not any(later)
    assert distance(optimum("direct"), found) < 1e-7


class Heap(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in ("_0", "_1", "_2", "_3", "mapped", "_5", "_6", "used", "_8", "_9")]


def allocated():
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "mallinfo2"):
        pytest.skip("only glibc tells")
    libc.mallinfo2.restype = Heap
    heap = libc.mallinfo2()
    return heap.mapped + heap.used


@pytest.mark.parallel(3)
def test_a_rank_with_few_rows_keeps_little_of_a_galerkin_product(many):
    size = 60_000
    start, end = [0, size - 20, size - 10, size][WORLD.rank : WORLD.rank + 2]
    whole = laplacian(size)
    matrix = from_rows(whole[start:end], end - start, WORLD)
    galerkin.times(matrix, matrix, None)  # PETSc's first product loads more than it keeps
    before = allocated()
    product = galerkin.times(matrix, matrix, None)
    kept = allocated() - before
    assert WORLD.rank == 0 or kept < 4 * size  # half a row of numbers
    assert abs(parallel.to_rows(product) - whole[start:end] @ whole).max() == 0


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("renumbered", [False, True])
def test_stored_cells_are_found_though_no_rank_sees_them_all(renumbered, monkeypatch):
    """The cells are graded over six decades. Each rank holds some from everywhere, and wants others."""
    count = 3000
    random = np.random.default_rng(0)
    places = 10 ** random.uniform(-6, 0, (count, 1)) * random.uniform(1, 2, (count, 2))
    reach = 1e-5 * places[:, 0]
    numbers = random.permutation(count)
    rows = np.array_split(random.permutation(count), WORLD.size)[WORLD.rank]
    moved = places[rows] + reach[rows, None] * random.uniform(-1, 1, (len(rows), 2))
    moved[0] = places[rows[0]] + 1.5 * reach[rows[0]]
    expected = np.append(-1, rows[1:])

    seen = []
    nearest = search._nearest
    monkeypatch.setattr(search, "_nearest", lambda slab, *rest: seen.append(len(slab.numbers)) or nearest(slab, *rest))
    stored = search.Centres(share(numbers), share(places))
    wanted = search.Centres(rows if renumbered else numbers[rows], moved)
    assert np.array_equal(search.find(stored, wanted, reach[rows], WORLD), expected)
    assert WORLD.allreduce(sum(seen)) == count
    assert sum(seen) < 2 * count / WORLD.size


@pytest.mark.parallel([1, 3])
def test_cells_on_top_of_each_other_are_told_apart_by_their_numbers():
    """All lie on a cut between two slabs, or just beside it."""
    places = 1 + 1e-9 * np.random.default_rng(0).random((40, 3))
    numbers = np.arange(40)
    stored = search.Centres(share(numbers), share(places))
    found = search.find(stored, search.Centres(numbers[::-1], places), np.full(40, 1e-6), WORLD)
    assert np.array_equal(found, numbers[::-1])


@pytest.mark.parallel(3)
def test_a_regularisation_in_the_plane_is_not_factored(many, no_factors):
    """Nor is one that is indefinite, after which CG is still tried."""
    x = np.cos(np.arange(1000))
    solver = definite.DefiniteSolver("riesz_", 2)
    for diagonal in (4.0, 1.9, -1.0, 2.0):
        matrix = laplacian(1000, diagonal)
        assert solver.update(distributed(matrix)) == (diagonal >= 2)
        if diagonal >= 2:
            assert solver(share(matrix @ x)) == pytest.approx(share(x), abs=1e-8)


@pytest.mark.parallel(3)
def test_a_prior_is_not_factored(many, no_factors):
    """Its rows have sizes over four decades, as on a graded mesh."""
    size = 300
    weights = np.geomspace(1, 1e4, size + 1)
    difference = sp.eye_array(size + 1, size) - sp.eye_array(size + 1, size, k=-1)
    matrix = difference.T @ sp.diags_array(weights) @ difference
    X = np.random.default_rng(0).standard_normal((size, 2))
    precision = Precision(distributed(matrix), "", 2)

    scale = matrix.diagonal()[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * matrix.toarray() * scale.T)
    root = scale * (vectors @ (values[:, None] ** -0.5 * (vectors.T @ X)))
    assert precision.solve(share(matrix @ X)) == pytest.approx(share(X), abs=1e-7)
    assert precision.root(share(X)) == pytest.approx(share(root), abs=2 * ROOT_ERROR * abs(root).max())


@pytest.mark.parallel(3)
def test_a_prior_in_gradients_alone_is_still_refused(many):
    difference = sp.eye_array(299, 300) - sp.eye_array(299, 300, k=1)
    with pytest.raises(fc.ProblemError, match="not positive definite"):
        Precision(distributed(difference.T @ difference), "", 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:No solver used")
@pytest.mark.parallel(3)
def test_a_fit_and_its_posterior_are_those_of_the_factorisations(many, monkeypatch):
    mesh = square(12)

    def posterior(**parameters):
        V, y, u, v = fields(mesh)
        prior = Constant(1e-6) * (u**2 + inner(grad(u), grad(u))) / 2 * dx
        F = (inner(grad(y), grad(v)) - u * v) * dx
        bcs = fd.DirichletBC(V, 0, "on_boundary")
        problem = fc.ControlProblem((y - 1) ** 2 / 2 * dx + prior, F, state=y, control=u, bcs=bcs)
        solver = fc.ControlSolver(problem, "reduced", solver_parameters=parameters, verbose=False)
        solver.solve()
        found = solver.posterior(prior, rank=20)
        return u, found.eigenvalues, found.sample(0)[0]

    with monkeypatch.context() as patch:
        patch.setattr(definite.DefiniteSolver, "_factor", lambda _: pytest.fail("a factorisation"))
        u, eigenvalues, sample = posterior()
    monkeypatch.setattr(definite.DefiniteSolver, "_try", lambda *_: pytest.fail("CG"))
    expected_u, expected, expected_sample = posterior(riesz_solves="exact", prior_solves="exact")
    assert distance(expected_sample, sample) < 1e-3
    assert distance(expected_u, u) < 1e-7
    assert eigenvalues == pytest.approx(expected, rel=1e-6)
