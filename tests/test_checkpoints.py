"""A run that is resumed must end where one that never stopped does. Run as a script, this file is the run to kill."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from firedrake import (
    COMM_WORLD,
    CheckpointFile,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitSquareMesh,
    div,
    dx,
    errornorm,
    grad,
    inner,
    norm,
    split,
)

import fem_control as fc
from fem_control.cases import convection

FORMAT_1 = Path(__file__).parent / "checkpoints" / "format-1.h5"  # stepper(...).run(0.2): never write it again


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
def test_format_1_is_read(tmp_path):
    path = COMM_WORLD.bcast(shutil.copy(FORMAT_1, tmp_path))
    with pytest.raises(fc.ProblemError, match="another problem"):  # on every rank
        stepper(path, beta=1.0)
    resumed = stepper(path)
    assert resumed.time == 0.2
    assert_same(resumed.run(0.4), stepper().run(0.4))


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
        (lambda data: data.replace(b"checkpoint 0001", b"checkpoint 0002"), "has format 2"),
    ],
    ids=["cut short", "one bit", "empty", "later format"],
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
def test_another_problem_is_refused(tmp_path, change, name):
    path = Path(shutil.copy(FORMAT_1, tmp_path))
    with pytest.raises(fc.ProblemError, match=f"format-1.h5' belongs to another problem.*{name}"):
        stepper(path, **change())
    assert path.read_bytes() == FORMAT_1.read_bytes()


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


def test_spaces_that_are_not_lagrange_and_data_under_the_derivative(tmp_path):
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

    darcy(tmp_path / "run.h5").run(0.2)
    assert_same(darcy(tmp_path / "run.h5").run(0.4), darcy(None).run(0.4))


def test_a_form_that_interpolates_its_test_function(tmp_path):
    def stabilised():
        return convection.problem("double-glazing", convection.square(4), Constant(1e-2), Constant(1e-2), "lps")

    first = fc.solve_with_checkpoint(stabilised(), tmp_path / "run.h5")
    second = fc.solve_with_checkpoint(stabilised(), tmp_path / "run.h5")
    assert second.history[0]["objective"] == pytest.approx(first.objective, rel=1e-10)


if __name__ == "__main__":
    run_and_die_while_writing(Path(sys.argv[1]))
