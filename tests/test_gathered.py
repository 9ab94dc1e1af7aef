"""On many ranks the coarsest level is factored on one. Three ranks count as many here."""

import numpy as np
import pytest
import scipy.sparse as sp
from common import distance, semilinear, solve, square
from firedrake.petsc import PETSc
from test_many_ranks import distributed, laplacian, share

from fem_control.linalg import factorisation, gathered, parallel


@pytest.mark.parallel(3)
def test_a_small_matrix_is_factored_on_one_rank():
    """With new values, a new pattern, no inverse, and then one again."""
    size = 30
    x = np.cos(np.arange(size))
    skew = sp.eye_array(size, k=5)
    solver = gathered.Gathered("small_", factorisation.LU)
    for whole in (laplacian(size), laplacian(size, 3), laplacian(size, 3) + skew, 0 * laplacian(size), laplacian(size)):
        matrix = distributed(whole)
        regular = bool(whole.count_nonzero())
        assert solver.update(matrix) == regular
        b, y = matrix.createVecs()
        for apply, image in ((solver.apply, whole @ x), (solver.applyTranspose, whole.T @ x)):
            b.array[:] = share(image)
            apply(b, y)
            assert y.array_r == pytest.approx(share(x)) if regular else not np.isfinite(y.norm(PETSc.NormType.N1))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("coarsening", ["geometric", "algebraic"])
def test_multigrid_takes_the_same_steps_to_the_same_optimum(coarsening, monkeypatch):
    mesh = square(4, 2)
    parameters = {"multilevel_coarsening": coarsening, "pc_mg_levels": 3}
    solves = []
    apply = gathered.Gathered.apply
    monkeypatch.setattr(gathered.Gathered, "apply", lambda *arguments: solves.append(apply(*arguments)))
    expected = solve(semilinear(mesh), "multilevel", **parameters)
    assert not solves
    monkeypatch.setattr(parallel, "MANY_RANKS", 3)
    found = solve(semilinear(mesh), "multilevel", **parameters)
    assert solves
    assert found.krylov_iterations == expected.krylov_iterations
    assert distance(expected.controls[0], found.controls[0]) < 1e-9
