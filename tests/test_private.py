"""These fail when a private name that fem_control uses has changed."""

from common import square
from firedrake import DirichletBC, Function, FunctionSpace, VectorFunctionSpace, VectorSpaceBasis

from fem_control import private


def test_the_boundary_value_is_as_written():
    V = FunctionSpace(square(2), "CG", 1)
    value = 2 * Function(V)
    assert private.boundary_value(DirichletBC(V, value, 1)) is value


def test_the_parts_that_exist():
    V = VectorFunctionSpace(square(2), "CG", 1)
    z = Function(V * V)
    assert private.existing_parts(z) == ()
    part, component = z.sub(1), z.sub(1).sub(0)
    assert private.existing_parts(z)[1] is part and private.existing_parts(part)[0] is component


def test_the_vectors_of_a_basis():
    f = Function(FunctionSpace(square(2), "CG", 1))
    constant, (vector,) = private.basis_vectors(VectorSpaceBasis([f], constant=True))
    assert constant and vector is f
