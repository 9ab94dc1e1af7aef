"""Short names for the types of Firedrake and UFL that annotations need most."""

from typing import TypeAlias

import firedrake as fd
import ufl

Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Element: TypeAlias = ufl.AbstractFiniteElement
Expr: TypeAlias = ufl.core.expr.Expr
Value: TypeAlias = Expr | float  # an expression or a number
Datum: TypeAlias = fd.Function | fd.Constant
Condition: TypeAlias = fd.DirichletBC | fd.EquationBC
Subdomain: TypeAlias = int | str | tuple[int, ...]  # markers, or a word such as "on_boundary"
Bounds: TypeAlias = tuple[Value | None, Value | None]  # the lower and the upper
