"""A run that is resumed must end where one that never stopped does. Run as a script, this file is the run to kill."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    CheckpointFile,
    Cofunction,
    Constant,
    DirichletBC,
    ExtrudedMesh,
    FiniteElement,
    Function,
    FunctionSpace,
    Mesh,
    MeshHierarchy,
    PeriodicUnitIntervalMesh,
    RelabeledMesh,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    VertexOnlyMesh,
    assemble,
    conditional,
    div,
    dS,
    ds,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    interpolate,
    le,
    norm,
    split,
)
from firedrake.mesh import plex_from_cell_list

import fem_control as fc
from fem_control.cases import convection, geometry
from fem_control.io.checkpoints.file import Checkpoint
from fem_control.io.checkpoints.identity import Identity

# Earlier versions wrote these: never write them again.
SAMPLES = Path(__file__).parent / "checkpoints"
FORMAT_1 = SAMPLES / "format-1.h5"  # stepper(...).run(0.2)
FORMAT_1_MIXED = SAMPLES / "format-1-mixed.h5"  # darcy(...).run(0.2), on two ranks
FORMAT_2 = SAMPLES / "format-2.h5"  # stepper(...).run(0.2), on two ranks


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


def reaction(mesh=None, t=None, beta=1e-2, diffusion=1.0, initial=1.0, wall=1, bounds=None):
    """y' - ν Δy + y³ = u, or without ``t`` the steady equation."""
    mesh = mesh or MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1]
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V).interpolate(Constant(initial) * x[0]), Function(V), TestFunction(V)
    J = ((y - 5 * x[0] * x[1]) ** 2 + Constant(beta) * u**2) * dx
    F = Constant(diffusion) * inner(grad(y), grad(v)) * dx + (y**3 - u) * v * dx
    return fc.ControlProblem(
        J,
        F if t is None else F + fc.Dt(y) * v * dx,
        state=y,
        control=u,
        bounds=bounds,
        bcs=DirichletBC(V, 0 if t is None else t, wall),
    )


def stepper(checkpoint=None, dt=0.1, output=None, every=1, simulate=False, **changes):
    t = Constant(0.0)
    problem = reaction(t=t, **changes)
    return fc.TimeStepper(
        problem,
        t,
        dt,
        quantities={"mean": problem.state * dx},
        checkpoint=checkpoint,
        checkpoint_every=every,
        output=output,
        simulate=simulate,
    )


def assert_same(resumed, whole):
    assert resumed.times == whole.times
    assert resumed.quantities["mean"] == pytest.approx(whole.quantities["mean"], rel=1e-8)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-8)
    assert norm(resumed.controls[0]) == pytest.approx(norm(whole.controls[0]), rel=1e-8)


def run_and_die_while_writing(folder):
    victim, save = stepper(folder / "run.h5", output=folder), CheckpointFile.save_function

    def save_and_die(self, *arguments, **keywords):
        save(self, *arguments, **keywords)
        if victim.time > 0.25:
            os.kill(os.getpid(), signal.SIGKILL)

    CheckpointFile.save_function = save_and_die
    victim.run(0.5)


def test_a_run_killed_in_a_write_on_two_ranks_resumes_on_one(tmp_path):
    command = ["mpiexec", "-n", "2", sys.executable, __file__, tmp_path]
    killed = subprocess.run(command, capture_output=True, timeout=300)
    assert killed.returncode != 0 and (tmp_path / "run.h5.partial").exists(), killed.stderr.decode()

    resumed = stepper(tmp_path / "run.h5", output=tmp_path)
    assert resumed.time == 0.2
    assert_same(resumed.run(0.5), stepper().run(0.5))
    assert not (tmp_path / "run.h5.partial").exists()
    entries = list(ElementTree.parse(tmp_path / "state.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert len({entry.get("file") for entry in entries if (tmp_path / entry.get("file")).exists()}) == 5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sample", [FORMAT_1, FORMAT_2], ids=["1", "2"])
def test_every_format_is_read(tmp_path, sample):
    path = COMM_WORLD.bcast(shutil.copy(sample, tmp_path))
    with pytest.raises(fc.ProblemError, match="another problem"):  # on every rank
        stepper(path, beta=1.0)
    resumed = stepper(path)
    assert resumed.time == 0.2
    assert_same(resumed.run(0.4), stepper().run(0.4))
    assert Path(path).read_bytes()[-101:].startswith(b"\nfem-control checkpoint 0003") and stepper(path).time == 0.4


def test_a_finished_run_takes_no_more_steps(tmp_path):
    path, written = tmp_path / "new" / "run.h5", []
    whole = stepper(path, every=2).run(0.3, lambda time, result: written.append(path.exists()))
    assert written == [False, False, True]
    assert_same(stepper(path).run(0.3, lambda time, result: pytest.fail("a step")), whole)
    with pytest.raises(fc.ProblemError, match="run.h5' is already 0.3"):
        stepper(path).run(0.2)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda data: data[: len(data) // 2], "is damaged"),
        (lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:], "is damaged"),
        (lambda data: b"", "is no checkpoint"),
        (lambda data: data.replace(b"checkpoint 0001", b"checkpoint 0004"), "has format 4, and needs a later"),
        (lambda data: data.replace(b"checkpoint 0001", b"checkpoint 0002"), "is damaged"),
    ],
    ids=["cut short", "one bit", "empty", "later format", "wrong seal"],
)
def test_a_damaged_file_is_refused_and_left(tmp_path, damage, message):
    path, data = tmp_path / "run.h5", damage(FORMAT_1.read_bytes())
    path.write_bytes(data)
    with pytest.raises(fc.ProblemError, match=f"run.h5'.* {message}"):
        stepper(path)
    assert path.read_bytes() == data and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "change, name",
    [
        (lambda: {"beta": 1.01e-2}, "the objective"),
        (lambda: {"diffusion": 1.01}, "the equation"),
        (lambda: {"initial": 2}, "initial condition"),
        (lambda: {"wall": 2}, "the boundary conditions"),
        (lambda: {"bounds": (0, None)}, "the bounds"),
        (lambda: {"dt": 0.05}, "the time step"),
        (lambda: {"simulate": True}, "simulation"),
        (lambda: {"mesh": UnitSquareMesh(4, 4, diagonal="right")}, "the mesh"),
    ],
)
@pytest.mark.parametrize("sample", [FORMAT_1, FORMAT_2], ids=["1", "2"])
def test_another_problem_is_refused(tmp_path, sample, change, name):
    path = Path(shutil.copy(sample, tmp_path))
    with pytest.raises(fc.ProblemError, match=f"{sample.name}' belongs to another problem.*{name}"):
        stepper(path, **change())
    assert path.read_bytes() == sample.read_bytes()


@pytest.mark.parallel([1, 2])
def test_lack_of_room_is_called_that_on_every_rank_and_the_run_goes_on(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "")

    run, limits = stepper(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    run.run(0.2)
    older = path.read_bytes()
    try:
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (len(older) // 2, limits[1]))
        with pytest.raises(fc.ProblemError, match="Cannot write the checkpoint.*the disk has no room"):
            run.run(0.3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with monkeypatch.context() as patch, pytest.raises(fc.ProblemError, match="Cannot write.*the disk is full"):
        patch.setattr(os, "posix_fallocate", full, raising=False)
        run.run(0.4)
    COMM_WORLD.barrier()
    assert path.read_bytes() == older and list(path.parent.iterdir()) == [path]
    run.run(0.5)
    assert_same(stepper(path).trajectory(), stepper().run(0.5))


def test_a_path_that_cannot_be_written_is_refused_before_the_first_step(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "run.h5"):
        with pytest.raises(fc.ProblemError, match=str(tmp_path)):
            stepper(path)


def test_a_steady_solve_resumes_from_its_last_iterate(tmp_path):
    path, mesh = tmp_path / "run.h5", UnitSquareMesh(4, 4)
    whole, problem = fc.solve(reaction(mesh)), reaction(mesh)
    with pytest.raises(fc.ConvergenceError):
        fc.solve_with_checkpoint(problem, path, solver_parameters={"snes_max_it": 1})
    assert norm(problem.control) == 0

    resumed = fc.solve_with_checkpoint(problem, path)
    assert resumed.history[0]["objective"] == pytest.approx(whole.history[1]["objective"], rel=1e-10)
    assert errornorm(whole.controls[0], problem.control) < 1e-7 * norm(problem.control)
    assert fc.solve_with_checkpoint(reaction(mesh), path).newton_iterations <= 2 < whole.newton_iterations
    with pytest.raises(fc.ProblemError, match="the kind of run"):
        stepper(path)


def test_a_tiny_regularisation_tells_problems_apart(tmp_path):
    fc.solve_with_checkpoint(reaction(beta=1e-11), tmp_path / "run.h5")
    with pytest.raises(fc.ProblemError, match="the objective"):
        fc.solve_with_checkpoint(reaction(beta=1e-12), tmp_path / "run.h5")


def darcy(checkpoint):
    mesh, t = UnitSquareMesh(3, 3), Constant(0.0)
    Q = FunctionSpace(mesh, "DG", 0)
    w, u, porosity = Function(FunctionSpace(mesh, "RT", 1) * Q), Function(FunctionSpace(mesh, "R", 0)), Function(Q)
    (flux, p), (tau, q), x = split(w), TestFunctions(w.function_space()), SpatialCoordinate(mesh)
    F = (inner(fc.Dt(flux) + flux, tau) - p * div(tau) + (fc.Dt(porosity * p) + div(flux) - u * x[0]) * q) * dx
    problem = fc.ControlProblem(((p - 1) ** 2 + 0.01 * u**2) * dx, F, state=w, control=u)
    return fc.TimeStepper(
        problem,
        t,
        0.1,
        update=lambda time: porosity.assign(1 + time),
        checkpoint=checkpoint,
        quantities={"mean": flux[0] * x[1] * dx},
    )


def test_spaces_that_are_not_lagrange_and_data_under_the_derivative(path):
    whole = darcy(None).run(0.4)
    darcy(path).run(0.2)
    for file in (path, shutil.copy(FORMAT_1_MIXED, path.parent)):
        resumed = darcy(file)
        assert resumed.time == 0.2
        assert_same(resumed.run(0.4), whole)


def test_firedrake_reads_the_state(path):
    state = stepper(path).run(0.1).state
    with CheckpointFile(str(path), "r") as file:
        copy = file.load_function(file.load_mesh(state.function_space().mesh().name), "state_0")
    assert norm(copy) == pytest.approx(norm(state))


def test_a_form_that_interpolates_its_test_function(tmp_path):
    def stabilised():
        return convection.problem("double-glazing", convection.square(4), Constant(1e-2), Constant(1e-2), "lps")

    first = fc.solve_with_checkpoint(stabilised(), tmp_path / "run.h5")
    second = fc.solve_with_checkpoint(stabilised(), tmp_path / "run.h5")
    assert second.history[0]["objective"] == pytest.approx(first.objective, rel=1e-10)


def square(comm):
    return UnitSquareMesh(3, 3, comm=comm)


def slit(comm):
    """The square [-1, 1]², cut from its centre to (1, 0). The vertices 1 and 9 coincide."""
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1], [1, -1], [1, 0]], float)
    return Mesh(plex_from_cell_list(2, [[0, i, i + 1] for i in range(1, 9)], points, comm), comm=comm)


def quadrature(mesh, degree):
    return FunctionSpace(mesh, FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default"))


# With the error that two changes of the number of ranks may leave: none, unless they mix degrees of freedom.
SPACES = {
    "slit": (lambda comm: FunctionSpace(slit(comm), "CG", 3), 0),
    "curved": (lambda comm: FunctionSpace(fc.read_mesh(geometry.DIRECTORY / "pipe.msh", comm=comm), "CG", 2), 0),
    "refined": (lambda comm: FunctionSpace(fc.mesh_hierarchy(square(comm), 1)[-1], "CG", 3), 0),
    "periodic": (lambda comm: FunctionSpace(PeriodicUnitIntervalMesh(5, comm=comm), "CG", 3), 0),
    "extruded": (lambda comm: FunctionSpace(ExtrudedMesh(UnitIntervalMesh(3, comm=comm), 2), "CG", 3), 0),
    "macro": (lambda comm: FunctionSpace(square(comm), "DG", 1, variant="alfeld"), 0),
    "symmetric": (lambda comm: TensorFunctionSpace(square(comm), "CG", 1, symmetry=True), 0),
    "trace": (lambda comm: FunctionSpace(square(comm), "HDiv Trace", 1), 0),
    "quadrature": (lambda comm: quadrature(square(comm), 4), 0),
    "Raviart-Thomas": (lambda comm: FunctionSpace(square(comm), "RT", 2), 1e-14),
    "Hermite": (lambda comm: FunctionSpace(UnitIntervalMesh(5, comm=comm), "Hermite", 3), 1e-13),
}


def file_of(function, path):
    mesh = function.function_space().mesh()
    return Checkpoint(path, mesh, Identity({"the mesh": mesh}, {}), {"state": function}, dict)


def moment(function):
    """An integral that changes if any two degrees of freedom change places."""
    x = SpatialCoordinate(function.function_space().mesh())
    weight = 1 + sum((0.3 + i) ** 2 * x[i] for i in range(len(x)))
    g = weight * sum((1 + k) * function[i] for k, i in enumerate(np.ndindex(function.ufl_shape)))
    family = function.ufl_element().family()
    return assemble(g * ds + g("+") * dS if "Trace" in family else g * dx(degree=4 if family == "Quadrature" else 6))


@pytest.mark.parallel(2)
def test_every_degree_of_freedom_comes_back_on_any_number_of_ranks(path):
    """Random values go from one rank to two, from two to two, and back to one."""
    for name, (space, error) in SPACES.items():
        alone, shared = space(COMM_SELF), space(COMM_WORLD)
        first, last, second, third = Function(alone), Function(alone), Function(shared), Function(shared)
        first.dat.data[:] = np.random.default_rng(0).random(first.dat.data.shape)
        if COMM_WORLD.rank == 0:
            file_of(first, path).write({})
        file_of(second, path).read()
        assert moment(second) == pytest.approx(moment(first), rel=1e-12), name
        file_of(second, path).write({})
        file_of(third, path).read()
        file_of(last, path).read()
        assert np.array_equal(third.dat.data_ro, second.dat.data_ro), name
        assert abs(last.dat.data_ro - first.dat.data_ro).max() <= error, name
        COMM_WORLD.barrier()


@pytest.mark.parallel(2)
def test_points_that_move_with_the_partition_need_the_same_ranks(path):
    """The rule of this degree is not symmetric, so its points depend on the order of a cell's vertices."""
    written = Function(quadrature(square(COMM_WORLD), 60)).assign(1)
    file_of(written, path).write({})
    with pytest.raises(fc.ProblemError, match="written on 2 rank.*not as symmetric"):
        file_of(Function(quadrature(square(COMM_SELF), 60)), path).read()


def test_values_come_back_on_their_own_side_of_a_slit(path):
    def run():
        mesh = slit(COMM_WORLD)
        V = FunctionSpace(mesh, "CG", 1)
        y, u, v = Function(V), Function(V), TestFunction(V)
        F = (fc.Dt(y) - 10 * SpatialCoordinate(mesh)[1] - u) * v * dx + inner(grad(y), grad(v)) * dx
        problem = fc.ControlProblem((y**2 + u**2) * dx, F, state=y, control=u)
        fc.TimeStepper(problem, Constant(0.0), 0.1, checkpoint=path).run(0.2)
        return y.dat.data_ro.tolist(), u.dat.data_ro.tolist()

    assert run() == run()


CHANGES = {
    "rate": (2000.0, "reaction"),  # exp(-1000/y) is zero in floating point for a y near 1
    "threshold": (2e9, "branch"),
    "small": (2e-12, "coefficient"),
    "load": (2.0, "load"),
    "side": (0.7, "region"),
    "point": (0.31, "observation"),
    "component": (1, "view"),
    "degree": (3, "rule"),
    "bound": (0.4, "inequality"),
}


def identity(
    comm, rate=500.0, threshold=1e9, small=1e-12, load=1.0, side=0.4, point=0.3, component=0, degree=2, bound=0.5
):
    """Terms that differ where no probe of their values would look."""
    mesh = square(comm)
    left = conditional(SpatialCoordinate(mesh)[0] < Constant(side), 1, 0)
    mesh = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(left)], [7])
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, w, v = Function(V), Function(VectorFunctionSpace(mesh, "CG", 1)), TestFunction(V)
    y.assign(np.random.default_rng().random() if comm.size == 1 else 0)  # the unknowns' values do not count
    coefficient = Function(V).interpolate(conditional(x[0] < 0.5, Constant(small), 1))
    source = Cofunction(V.dual()).assign(assemble(Constant(load) * x[1] * v * dx))
    points = FunctionSpace(VertexOnlyMesh(mesh, [[point, 0.2], [0.8, 0.9]]), "DG", 0)
    terms = {
        "reaction": Constant(rate) * exp(-1000 / y) * v * dx,
        "branch": conditional(y > threshold, y, 0) * dx,
        "coefficient": coefficient * y * ds(1),
        "load": y * v * dx - source,
        "region": y * dx(7),
        "observation": interpolate(y, points) ** 2 * dx,
        "view": w.sub(component) * dx,
        "rule": y * dx(degree=degree),
        "inequality": [le(y, bound)],
    }
    return mesh, Identity(terms, {"state": y, "control": w})


@pytest.mark.parallel([1, 2])
def test_a_problem_is_known_by_its_structure_and_its_data(path):
    if COMM_WORLD.rank == 0:
        Checkpoint(path, *identity(COMM_SELF), {}, dict).write({"found": True})
    assert Checkpoint(path, *identity(COMM_WORLD), {}, dict).read() == {"found": True}
    for keyword, (value, term) in CHANGES.items():
        with pytest.raises(fc.ProblemError, match=f"it differs in {term}\\."):
            Checkpoint(path, *identity(COMM_WORLD, **{keyword: value}), {}, dict).read()


if __name__ == "__main__":
    run_and_die_while_writing(Path(sys.argv[1]))
