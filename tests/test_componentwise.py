"""A form is assembled by one component only if all are alike and apart."""

import firedrake as fd
import numpy as np
from firedrake import div, dot, ds, dx, grad, inner, sym
from ufl.algorithms import expand_derivatives

from fem_control.kkt.componentwise import one_component


def test_only_sums_over_the_components_are_split():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    u, v, x, (i, j) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh()), fd.indices(2)
    coupled = [
        div(u) * div(v),
        inner(sym(grad(u)), grad(v)),
        inner(grad(u).T, grad(v)),
        dot(u, x) * dot(v, x),
        u[0] * v[0],
        inner(fd.elem_mult(x, u), v),
        inner(u, v) + u[0] * v[1],
        grad(u)[i, j] * x[i] * v[j],
        inner(fd.perp(u), v),
    ]
    assert not [integrand for integrand in coupled if one_component(expand_derivatives(integrand * dx)) is not None]
    form = expand_derivatives((x[0] * inner(grad(u), grad(v)) + inner(grad(u) * x, v) / 3) * dx + inner(u, v) * ds)
    whole, part = (fd.assemble(a, mat_type="aij").petscmat[:, :] for a in (form, one_component(form)))
    assert np.allclose(whole, np.kron(part, np.eye(2)))
