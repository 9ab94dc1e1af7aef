"""Tangential control on curved walls."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, assemble
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError


def tangential(control: Function, markers: Any = "on_boundary") -> Any:
    """u - (u·n) n, as the value of a ``DirichletBC`` on the same markers.

    At a node n is the direction of ∫φ n ds, for the node's basis function φ. No flow then crosses the discrete wall.
    Where that integral nearly vanishes, as at the vertices of quadratic triangles, n is the direction of ∫φ² n ds.
    """
    V = control.function_space()
    mesh = V.mesh()
    if V.value_shape != (mesh.geometric_dimension,) or V.ufl_element().family() not in ("Lagrange", "Q"):
        raise ProblemError('A tangential control must be a Function in a VectorFunctionSpace(mesh, "CG", degree).')
    ds = ufl.ds(domain=mesh) if markers == "on_boundary" else ufl.ds(markers, domain=mesh)
    n, v, w = ufl.FacetNormal(mesh), TrialFunction(V), TestFunction(V)
    with stop_annotating():
        flux = assemble(ufl.dot(w, n) * ds).dat.data_ro
        mean = assemble(sum(v[i] * w[i] * n[i] for i in range(V.block_size)) * ds, diagonal=True).dat.data_ro
        normal = Function(V, name="normal")
    nodes = DirichletBC(V, 0, markers).nodes
    nodes = nodes[nodes < len(flux)]
    flux, mean = flux[nodes], mean[nodes]
    direction = np.where(
        np.sum(flux * mean, axis=1, keepdims=True) > 0.3 * np.sum(mean**2, axis=1, keepdims=True), flux, mean
    )
    normal.dat.data[nodes] = direction / np.linalg.norm(direction, axis=1, keepdims=True)
    return control - ufl.dot(control, normal) * normal
