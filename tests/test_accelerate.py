"""These fail when a private name that fem_control uses has changed."""

import itertools
import os
import subprocess
import sys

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
    dx,
    tsfc_interface,
)
from firedrake.cython import dmcommon
from pyop2 import compilation

from fem_control._accelerate import private, shortcuts, stand_ins
from fem_control.problem import nodes
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import view_path


def test_the_boundary_value_is_as_written():
    V = FunctionSpace(square(2), "CG", 1)
    value = 2 * Function(V)
    assert boundary_value(DirichletBC(V, value, 1)) is value


def test_a_view_is_known_by_its_memory():
    V = VectorFunctionSpace(square(2), "CG", 1)
    z = Function(V * V)
    assert [view_path(view, z) for view in (z, z.sub(1), z.sub(1).sub(0), Function(V))] == [(), (1,), (1, 0), None]


def test_switched_off_it_is_not_even_imported():
    program = """
import sys
from common import poisson, solve, square
import fem_control as fc
assert not [name for name in sys.modules if name.startswith("fem_control._accelerate.")], "it is imported lazily"
print(solve(poisson(fc.mesh_hierarchy(square(4), 1)[-1]), "multilevel").objective)
print(any(name.startswith("fem_control._accelerate.") for name in sys.modules))
"""
    clean = {key: value for key, value in os.environ.items() if not key.startswith(("OMPI_MCA_ess", "PMIX_"))}
    (off, unused), (on, used) = (
        subprocess.check_output(
            [sys.executable, "-c", program],
            env=clean | {"FEM_CONTROL_ACCELERATE": switch},
            cwd=os.path.dirname(__file__),
            text=True,
        ).split()
        for switch in "01"
    )
    assert (unused, used) == ("False", "True") and float(off) == pytest.approx(float(on), rel=1e-8)


@pytest.mark.parallel([2, 3])
def test_the_halo_is_firedrakes():
    mesh = square(5)
    for V in (FunctionSpace(mesh, "CG", 3), VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 1)):
        ours, theirs = (module.create_halo_exchange_sf(V.dm).getGraph() for module in (stand_ins, dmcommon))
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
    with shortcuts():
        assert load() == load()
    assert load() < load() and dmcommon.create_halo_exchange_sf is original
