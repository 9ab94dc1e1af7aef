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
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    VectorFunctionSpace,
    assemble,
    dx,
    sqrt,
    tsfc_interface,
)
from firedrake.assemble import get_assembler
from pyop2 import compilation

import fem_control as fc
from fem_control._accelerate import building, private, shortcuts
from fem_control.problem import nodes
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import joined, view_path
from fem_control.problem.integrals import found_in


def test_the_boundary_value_is_as_written():
    V = FunctionSpace(square(2), "CG", 1)
    value = 2 * Function(V)
    assert boundary_value(DirichletBC(V, value, 1)) is value


def test_a_form_takes_a_function_of_integrals_and_no_other_scalar():
    mesh = square(2)
    area = Constant(1) * dx(domain=mesh)
    q = fc.integral(4 * area)
    for form, value in ((area + sqrt(q), 3), (sqrt(q) + area, 3), (area - sqrt(q), -1), (sqrt(q) - area, 1)):
        for each in found_in([form]):
            each.update()
        assert assemble(form) == pytest.approx(value)
    with pytest.raises(TypeError):
        area + sqrt(Function(q.function_space()))


def test_a_joined_function_shares_the_memory_of_its_fields():
    V = FunctionSpace(square(2), "CG", 1)
    fields = [Function(V), Function(V)]
    joined(V * V, fields).sub(1).assign(2)
    assert [field.dat.data_ro.max() for field in fields] == [0, 2]


def test_a_view_is_known_by_its_memory():
    V = VectorFunctionSpace(square(2), "CG", 1)
    z = Function(V * V)
    assert [view_path(view, z) for view in (z, z.sub(1), z.sub(1).sub(0), Function(V))] == [(), (1,), (1, 0), None]


def test_switched_off_it_is_not_even_imported():
    program = """
import sys
from common import poisson, solve, square
import fem_control as fc
def optional():
    return [name for name in sys.modules if "._accelerate." in name and not name.endswith("required")]
assert not optional(), "it is imported lazily"
print(solve(poisson(fc.mesh_hierarchy(square(4), 1)[-1]), "multilevel").objective)
print(bool(optional()))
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


@pytest.mark.parallel([1, 3])
def test_nodes_are_numbered_without_firedrakes_map():
    V = VectorFunctionSpace(square(3), "CG", 2)
    numbers = nodes.global_nodes(V)
    assert "lgmap" not in vars(V.dof_dset)
    assert np.array_equal(numbers, V.dof_dset.lgmap.block_indices) and "lgmap" in vars(V.dof_dset)


def test_the_source_of_a_kernel_and_its_place():
    form = TestFunction(FunctionSpace(square(2), "CG", 1)) * dx
    (kernel,) = tsfc_interface.compile_form(form, "form")
    name, code, *_, pointers = building.source(private.global_kernel(form, kernel, "otherwise", {}, False))
    assert private.preprocessed_form(get_assembler(form)) == form
    assert f"void {name}(" in code and pointers == 3  # the result, the coordinates, and one map for both
    assert private.kernel_cache().cachedir == os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"]


def test_the_shortcuts_are_taken_and_then_given_back(monkeypatch):
    def load():
        compilation.load(f"int f(void) {{ return {next(numbers)}; }}", "c", comm=COMM_SELF)
        return calls.count("--version")

    numbers, calls, run, original = itertools.count(), [], subprocess.run, compilation.sniff_compiler
    monkeypatch.setattr(subprocess, "run", lambda words, **more: calls.extend(words) or run(words, **more))
    with shortcuts():
        assert load() == load()
    assert load() < load() and compilation.sniff_compiler is original
