"""Where J has its minimum at zero, no iterate gives a scale."""

import pytest
from common import fields, square
from firedrake import Constant, DirichletBC, dx, grad, inner

import fem_control as fc


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("restriction", ["bounds", "sparsity", "inequalities"])
@pytest.mark.parametrize("cells", [5, 6, 8])  # each has its own rounding errors
def test_it_is_found_exactly(restriction, cells):
    V, y, u, v = fields(square(cells))
    u.assign(1)
    restrictions = {"bounds": (0, 2), "sparsity": 0.01, "inequalities": (y - 1) * dx}
    problem = fc.ControlProblem(
        y**2 / 2 * dx + Constant(1e-4) / 2 * u**2 * dx,
        (inner(grad(y), grad(v)) - u * v) * dx + y**3 * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        **{restriction: restrictions[restriction]},
    )
    result = fc.solve(problem, verbose=False)
    assert result.minimum
    assert result.newton_iterations <= 40
    assert not u.dat.data_ro.any()
