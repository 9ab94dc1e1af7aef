"""Writing a result loses neither a field of it nor an older file."""

import resource

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    VertexOnlyMesh,
)
from test_output import close_figures, constant, folder, panels, read, result_of  # noqa: F401
from test_time_stepping import tank

import fem_control as fc

# ruff: noqa: F811


def contents(directory):
    COMM_WORLD.barrier()
    files = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
    COMM_WORLD.barrier()
    return files


def horizon(*times):
    """What ``write_vtk`` reads of a horizon's result."""
    result = constant(0)
    result.times = list(times)
    result.fetch = constant
    return result


def test_the_series_of_a_run_is_never_replaced_by_a_result(folder):
    trajectory = fc.TimeStepper(*tank(UnitIntervalMesh(4)), 0.1, output=folder).run(0.3)
    before = contents(folder)
    fc.write_vtk(trajectory, folder)
    other = fc.TimeStepper(*tank(UnitIntervalMesh(4)), 0.15).run(0.3)
    for result in (other, constant(1), horizon(1, 2)):
        with pytest.raises(fc.ProblemError, match="series of 3"):
            fc.write_vtk(result, folder)
    assert contents(folder) == before and list(read(folder / "state.pvd")) == [0.1, 0.2, 0.3]
    for _ in range(2):
        fc.write_vtk(trajectory, folder / "last")
    assert list(read(folder / "last" / "state.pvd")) == [0.3]


def test_a_horizon_replaces_only_the_files_of_a_horizon(folder):
    fc.write_vtk(horizon(1, 2, 3), folder)
    (folder / "state" / "notes.txt").write_text("mine")
    with pytest.raises(fc.ProblemError, match="series of 3"):
        fc.write_vtk(constant(1), folder)
    fc.write_vtk(horizon(4, 5), folder)
    assert {t: arrays["state"].mean() for t, (_, arrays) in read(folder / "state.pvd").items()} == {4: 4, 5: 5}
    assert sorted(path.name for path in (folder / "state").iterdir()) == ["notes.txt", "state_0.vtu", "state_1.vtu"]


def test_a_failed_write_leaves_the_older_files(folder):
    fc.write_vtk(horizon(1, 2), folder)
    fc.plot(constant(1), folder / "plot.png")
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    series, result = horizon(3, 4), constant(2)
    for write in (
        lambda: fc.write_vtk(series, folder),
        lambda: fc.TimeSeries(folder).write(result, 1),
        lambda: fc.plot(result, folder / "plot.png"),
    ):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
            with pytest.raises(fc.ProblemError, match="the disk"):
                write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert contents(folder) == before


@pytest.mark.parallel([1, 2])
def test_controls_on_points_and_on_another_mesh(folder):
    mesh = UnitSquareMesh(4, 4)
    V, points = FunctionSpace(mesh, "CG", 1), VertexOnlyMesh(mesh, [[0.1, 0.05], [0.15, 0.1]])  # one rank has none
    strength = Function(FunctionSpace(points, "DG", 0), name="strength").interpolate(SpatialCoordinate(points)[0])
    force = Function(VectorFunctionSpace(points, "DG", 0), name="force").interpolate(SpatialCoordinate(points))
    coarse = Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1), name="coarse").assign(3)
    result = result_of(Function(V), strength, Function(V, name="heat").assign(2), force, coarse)
    fc.write_vtk(result, folder)
    assert np.allclose(read(folder / "control.pvd")[0][1]["heat"], 2)
    assert np.allclose(read(folder / "control_mesh3.pvd")[0][1]["coarse"], 3)
    positions, arrays = read(folder / "control_mesh2.pvd")[0]
    assert sorted(arrays["strength"]) == pytest.approx([0.1, 0.15]) and np.allclose(arrays["force"].T, positions)

    figure = fc.plot(result, folder / "plot.png")
    if COMM_WORLD.rank == 0:
        dots = panels(figure)["strength"].collections[0]
        assert sorted(dots.get_array()) == pytest.approx([0.1, 0.15])
        assert np.allclose(dots.get_offsets()[:, 0], dots.get_array())
        assert np.allclose(panels(figure)["coarse"].images[0].get_array(), 3)
    fc.write_vtk(result_of(Function(V), strength), folder)
    assert sorted(path.stem for path in folder.glob("*.pvd")) == ["control", "state"]


def test_every_field_keeps_its_values_and_its_name_as_text(folder):
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 2)
    odd = ['"/><a b="&amp;', "two\nlines", r"$\nonsense{$", "function_1 of x", "100%s"]
    names = ["f_2", "f", "f", "pair_0", "bell\a", *odd]
    controls = [Function(V, name=name).assign(i) for i, name in enumerate(names)]
    controls.append(Function(VectorFunctionSpace(mesh, "CG", 2, dim=2), name="pair").assign(-1))
    state = Function(V * V)
    state.sub(0).rename("1")  # its multiplier and the next field's would both be adjoint_1
    result = result_of(state, *controls, adjoint=state)
    fc.write_vtk(result, folder)
    arrays = read(folder / "control.pvd")[0][1]
    assert sorted(values.mean() for values in arrays.values()) == pytest.approx([-1, -1, *range(len(names))])
    for name in ["f_2", "f", "pair_0", *odd]:
        assert np.allclose(arrays[name], names.index(name))
    assert len(read(folder / "adjoint.pvd")[0][1]) == 2
    with pytest.warns(UserWarning, match="Glyph"):
        drawn = panels(fc.plot(result, folder / "plot.png"))
    assert set(odd) <= drawn.keys() and len(drawn) == len(arrays) + 4 + 3


def test_a_series_may_change_its_mesh(folder):
    series = fc.TimeSeries(folder)
    for cells in (2, 3, 5):
        series.write(result_of(Function(FunctionSpace(UnitIntervalMesh(cells), "CG", 2))), cells)
    assert b'NumberOfPoints="11" NumberOfCells="5"' in (folder / "state" / "state_2.vtu").read_bytes()
