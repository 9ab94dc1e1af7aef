"""The words for UFL's nodes, elements and rules in a problem's identity. They are part of the format.

They are spelt as Firedrake 2026.10 prints them, which format 2 relied on, but they are put together here from public
attributes. So they stay the same whatever a later release calls its classes, or prints.
"""

from __future__ import annotations

from numbers import Integral

import numpy as np
import numpy.typing as npt
import ufl
from finat.quadrature import AbstractQuadratureRule
from finat.ufl import FiniteElement, TensorElement, TensorProductElement, VectorElement
from ufl import classes

from fem_control.io.checkpoints import reference
from fem_control.problem.aliases import Element, Space

DIGITS = 10  # of a rule's points and weights, which are of size 1

# If UFL moves one of these to another name, WORDS needs an entry with the new class and the old word.
NODES = """
    Abs Acos Action Adjoint AndCondition Argument Asin Atan Atan2 BaseFormCoordinateDerivative BaseFormDerivative
    BaseFormOperator BaseFormOperatorCoordinateDerivative BaseFormOperatorDerivative BesselI BesselJ BesselK BesselY
    CellAvg CellCoordinate CellDiameter CellEdgeVectors CellFacetJacobian CellFacetJacobianDeterminant
    CellFacetJacobianInverse CellFacetOrigin CellNormal CellOrientation CellOrigin CellRidgeJacobian
    CellRidgeJacobianDeterminant CellRidgeJacobianInverse CellRidgeOrigin CellVertices CellVolume Circumradius
    Coargument Coefficient CoefficientDerivative Cofactor ComplexValue ComponentTensor Conditional Conj Constant
    CoordinateDerivative Cos Cosh Cross Curl Determinant Deviatoric Div Division Dot EQ Erf Exp ExprList ExprMapping
    ExternalOperator FacetArea FacetAvg FacetCoordinate FacetEdgeVectors FacetJacobian FacetJacobianDeterminant
    FacetJacobianInverse FacetNormal FacetOrientation FacetOrigin FacetRidgeJacobian FixedIndex FloatValue GE GT
    Grad Identity Imag Index IndexSum Indexed Inner IntValue Interpolate Inverse Jacobian JacobianDeterminant
    JacobianInverse LE LT Label ListTensor Ln Matrix MaxCellEdgeLength MaxFacetEdgeLength MaxValue MinCellEdgeLength
    MinFacetEdgeLength MinValue MultiIndex NE NablaDiv NablaGrad NegativeRestricted NotCondition OrCondition Outer
    PermutationSymbol Perp PositiveRestricted Power Product QuadratureWeight Real ReferenceCellEdgeVectors
    ReferenceCellVolume ReferenceCurl ReferenceDiv ReferenceFacetEdgeVectors ReferenceFacetVolume ReferenceGrad
    ReferenceNormal ReferenceRidgeVolume ReferenceValue RidgeCoordinate RidgeJacobian RidgeJacobianDeterminant
    RidgeJacobianInverse RidgeOrigin Sin Sinh Skew SpatialCoordinate Sqrt Sum Sym Tan Tanh Trace Transposed Variable
    VariableDerivative Zero ZeroBaseForm
""".split()
WORDS = {getattr(classes, word): word for word in NODES if hasattr(classes, word)}


def of_node(node: object) -> str:
    """A class that UFL does not have, such as a user's external operator, goes by its own name."""
    kinds = [type(node)] if isinstance(node, classes.ExternalOperator) else type(node).__mro__
    return next((WORDS[kind] for kind in kinds if kind in WORDS), type(node).__name__)


def of_value(value: object) -> str:
    """For a degree, a shape, or an entry of an integral's metadata."""
    if isinstance(value, AbstractQuadratureRule):
        weights = [factor.weights for factor in getattr(value, "factors", [value])]
        return f"rule {[_rounded(array) for array in (value.point_set.points, *weights)]}"
    if isinstance(value, tuple):
        items = ", ".join(map(of_value, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(int(value))
    return repr(value)


def _rounded(numbers: npt.ArrayLike) -> list[float]:
    return (np.round(np.asarray(numbers, dtype=float), DIGITS) + 0.0).ravel().tolist()  # the sum turns -0.0 into 0.0


def of_element(space: Space) -> str:
    """That of a space that is not mixed. One that wraps others, and does not show them, is known by what it does."""
    element = space.ufl_element()
    shape = of_value(tuple(space.value_shape))
    spelt = _spelt(element, shape)
    if spelt:
        return spelt
    dofs = reference.element_of(space).entity_dofs()
    counts = [tuple(map(len, dofs[dimension].values())) for dimension in sorted(dofs)]
    degrees = element.embedded_subdegree, element.embedded_superdegree
    return f"element {_cell(element.cell)} {shape} {element.mapping()} {element.variant()} {of_value(degrees)} {counts}"


def _spelt(element: Element, shape: str) -> str | None:
    if isinstance(element, VectorElement):
        part = _spelt(element.sub_elements[0], shape)
        return part and f"VectorElement({part}, dim={len(element.sub_elements)})"
    if isinstance(element, TensorElement):
        part = _spelt(element.sub_elements[0], shape)
        pairs = ", ".join(f"{of_value(i)}: {of_value(j)}" for i, j in element.symmetry().items())
        return part and f"TensorElement({part}, shape={shape}, symmetry={{{pairs}}})"
    if isinstance(element, TensorProductElement):
        parts = [_spelt(factor, shape) or "" for factor in element.factor_elements]
        return f"TensorProductElement({', '.join(parts)}, cell={_cell(element.cell)})" if all(parts) else None
    if not isinstance(element, FiniteElement):
        return None
    options = {"quad_scheme": element.quadrature_scheme(), "variant": element.variant()}
    given = "".join(f", {key}={of_value(value)}" for key, value in options.items() if value is not None)
    return f"FiniteElement({element.family()!r}, {_cell(element.cell)}, {of_value(element.degree())}{given})"


def _cell(cell: ufl.AbstractCell) -> str:
    if isinstance(cell, ufl.TensorProductCell):
        return f"TensorProductCell({', '.join(map(_cell, cell.sub_cells))})"
    return str(cell.cellname)
