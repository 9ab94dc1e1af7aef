"""The compiled integrals of a form. They know no mesh, so one set serves all the levels.

Firedrake generates the code. Its own caches hold each kernel's syntax tree, which every rank takes far longer to read
than the code. So this keeps the code beside them, with the list of what to pass. Only the first rank generates
it, or reads it, and the others receive it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.metadata import version
from typing import NamedTuple, TypeAlias, TypeVar, cast

import firedrake
import petsctools
import ufl
from firedrake.assemble import FormAssembler, ParloopFormAssembler, get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.tsfc_interface import KernelInfo
from mpi4py import MPI
from pyop2.caching import memory_cache
from pyop2.configuration import configuration
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.pullback import NonStandardPullbackException

from fem_control._accelerate import building, private
from fem_control.linalg.parallel import on_each

T = TypeVar("T")
FORMAT = 1  # of the cache's entries. Those of another format are not found, and so are made again.
NO_EXCEPTIONS = (ArityMismatch, ComplexComparisonError, NonStandardPullbackException)  # UFL's are BaseExceptions
Input = str | tuple[int, int]  # the class of a TSFC argument that the mesh supplies, or a datum and its field
Datum: TypeAlias = firedrake.Function | firedrake.Constant
Entry = tuple[building.Source, str, int | str, private.Markers, list[Input]]  # a ``Kernel`` in the cache on disk


class Kernel(NamedTuple):
    """``markers`` are those that the subdomain ``"otherwise"`` leaves out."""

    call: Callable[..., int]
    kind: str
    subdomain: int | str
    markers: private.Markers
    inputs: list[Input]


def data(form: ufl.Form) -> list[Datum]:
    """In the order in which the inputs count them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def restrictions(spaces: Iterable[WithGeometry], data: Iterable[Datum]) -> list[list[str]]:
    """The ``boundary_set`` of each space, and of each space of the data."""
    spaces = list(spaces)
    for datum in data:
        if isinstance(datum, firedrake.Function):
            spaces.extend(datum.function_space())
    return [sorted(map(str, V.boundary_set)) for V in spaces]


@cache
def _installation() -> tuple[int | str, ...]:
    return FORMAT, version("firedrake"), sys.prefix, *petsctools.get_petsc_dirs()


def _key(comm: MPI.Comm, form: ufl.Form, diagonal: bool) -> str:
    """The first rank's. UFL may order a sum otherwise on another, and a rank that missed a cache alone would hang."""
    spaces = [argument.function_space() for argument in form.arguments()]
    numberings = restrictions(spaces, form.coefficients())
    parameters = sorted(firedrake.parameters["form_compiler"].items())
    return str(comm.bcast(repr((_installation(), form.signature(), numberings, diagonal, parameters))))


@contextmanager
def _counting_alike(comm: MPI.Comm) -> Iterator[None]:
    """The other ranks skip the numbers that UFL gives out on the first meanwhile.

    UFL orders a sum's terms by the digits of those numbers. Ranks whose forms so differ would wait for each other.
    """
    counters = private.counters()
    before = {kind: next(counter) for kind, counter in counters.items()}
    try:
        yield
    finally:
        own = {kind: next(counter) - before[kind] for kind, counter in counters.items()}
        first = comm.bcast(own)
        for kind, counter in counters.items():
            for _ in range(first.get(kind, 0) - own[kind]):
                next(counter)


def _from_first(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """The result of a task of the first rank alone, or its error, on every rank."""
    if comm.size == 1:
        return task()

    def attempt() -> T | BaseException | None:
        try:
            return task() if comm.rank == 0 else None
        except NO_EXCEPTIONS as error:
            return error

    with _counting_alike(comm):
        outcome = comm.bcast(on_each(comm, attempt))
    if isinstance(outcome, BaseException):
        raise outcome
    return cast(T, outcome)


@memory_cache(hashkey=_key)
def kernels(comm: MPI.Comm, form: ufl.Form, diagonal: bool) -> list[Kernel]:
    disk = private.kernel_cache()
    key = _key(comm, form, diagonal)
    entries = _from_first(comm, lambda: disk.get(key))
    if entries is None:
        entries = _generate(comm, form, diagonal)
        _from_first(comm, lambda: disk.update({key: entries}))
    return [Kernel(building.build(comm, source), *facts) for source, *facts in entries]


def assembler(form: ufl.Form, **keywords: object) -> FormAssembler:
    """Firedrake's, with the local kernels that the first rank has compiled, or read from its cache."""
    theirs = get_assembler(form, **keywords)
    # If PyOP2 is strict, each look into one of its caches is collective.
    if isinstance(theirs, ParloopFormAssembler) and not configuration["spmd_strict"]:
        form = private.preprocessed_form(theirs)
        comm = MPI.COMM_SELF if form.empty() else form.ufl_domains()[0].comm
        if comm.size > 1:
            theirs.local_kernels = _local_kernels(comm, form, theirs)
    return theirs


@memory_cache(hashkey=lambda comm, form, theirs: _key(comm, form, theirs.diagonal))
def _local_kernels(comm: MPI.Comm, form: ufl.Form, theirs: ParloopFormAssembler) -> object:
    return _from_first(comm, lambda: theirs.local_kernels)


def _generate(comm: MPI.Comm, form: ufl.Form, diagonal: bool) -> list[Entry]:
    theirs = assembler(form, diagonal=diagonal, mat_type="aij", is_base_form_preprocessed=True)
    entries = []
    for kernel, subdomain in theirs.local_kernels:
        markers = theirs.all_integer_subdomain_ids[kernel.indices][0]
        # Every rank takes part in this, since it may be the first to ask for the mesh's facets or its cells' sizes.
        loop = private.global_kernel(form, kernel, subdomain, markers, diagonal)
        source = _from_first(comm, partial(building.source, loop))
        inputs = _inputs(form, kernel.kinfo)
        entries.append((source, kernel.kinfo.integral_type, subdomain, dict(markers), inputs))
    return entries


def _inputs(form: ufl.Form, info: KernelInfo) -> list[Input]:
    """What a kernel takes after its result."""
    coefficients = ((i, field) for i, fields in info.coefficient_numbers for field in fields)
    constants = ((len(form.coefficients()) + i, 0) for i in info.constant_numbers)
    inputs: list[Input] = []
    for argument in info.arguments[1:]:
        name = type(argument).__name__
        if name == "CoefficientKernelArg":
            inputs.append(next(coefficients))
        elif name == "ConstantKernelArg":
            inputs.append(next(constants))
        else:
            inputs.append(name)
    return inputs
