"""These fail when a private name that fem_control uses has changed."""

import itertools
import os
import subprocess

import numpy as np
import pytest
from common import square
from firedrake import (
    COMM_SELF,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    VectorFunctionSpace,
    VectorSpaceBasis,
    dx,
    tsfc_interface,
)
from firedrake.cython import dmcommon
from pyop2 import compilation

from fem_control._accelerate import private, shortcuts
from fem_control.problem import nodes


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


@pytest.mark.parallel([2, 3])
def test_the_halo_is_firedrakes():
    mesh = square(5)
    for V in (FunctionSpace(mesh, "CG", 3), VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 1)):
        ours, theirs = (module.create_halo_exchange_sf(V.dm).getGraph() for module in (shortcuts, dmcommon))
        assert ours[0] == theirs[0] and all(map(np.array_equal, ours[1:], theirs[1:]))


@pytest.mark.parallel([1, 3])
def test_nodes_are_numbered_without_firedrakes_map():
    V = VectorFunctionSpace(square(3), "CG", 2)
    numbers = nodes.global_nodes(V)
    assert "lgmap" not in vars(V.dof_dset)
    assert np.array_equal(numbers, V.dof_dset.lgmap.block_indices) and "lgmap" in vars(V.dof_dset)


def test_the_source_of_a_kernel_and_its_place():
    form = TestFunction(FunctionSpace(square(2), "CG", 1)) * dx
    (kernel,) = tsfc_interface.compile_form(form, "form")
    name, code, *_, pointers = private.kernel_source(form, kernel, "otherwise", {}, False)
    assert f"void {name}(" in code and pointers == 3  # the result, the coordinates, and one map for both
    assert private.kernel_cache().cachedir == os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"]


def test_the_shortcuts_are_taken_and_then_given_back(monkeypatch):
    def load():
        compilation.load(f"int f(void) {{ return {next(numbers)}; }}", "c", comm=COMM_SELF)
        return calls.count("--version")

    numbers, calls, run, original = itertools.count(), [], subprocess.run, dmcommon.create_halo_exchange_sf
    monkeypatch.setattr(subprocess, "run", lambda words, **more: calls.extend(words) or run(words, **more))
    with shortcuts.shortcuts():
        assert load() == load()
    assert load() < load() and dmcommon.create_halo_exchange_sf is original
