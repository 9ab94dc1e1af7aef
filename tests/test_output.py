"""VTK files are read back with VTK's own reader, and plots through matplotlib. Both must hold known polynomials."""

import resource
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    DirichletBC,
    FiniteElement,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    UnitCubeMesh,
    UnitIcosahedralSphereMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_matrix,
    as_vector,
    dx,
    grad,
    inner,
)
from matplotlib import pyplot
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import fem_control as fc
from fem_control.cases import flows, geometry
from fem_control.io.meshes import markers
from fem_control.io.output import TimeSeries, write_vtk
from fem_control.io.plots import plot

HISTORY = [
    {"level": 0, "iteration": 0, "objective": 5.0, "residual": 1.0, "krylov": None, "step": None},
    {"level": 0, "iteration": 1, "objective": 3.0, "residual": 1e-3, "krylov": 4, "step": 1.0},
    {"level": 1, "iteration": 0, "objective": 3.5, "residual": 1e-1, "krylov": None, "step": None},
    {"level": 1, "iteration": 1, "objective": 3.4, "residual": 1e-9, "krylov": 7, "step": 1.0},
]


@pytest.fixture
def folder(tmp_path):
    """One for all ranks."""
    return COMM_WORLD.bcast(tmp_path) / "mes résultats"


def result_of(state, *controls, adjoint=None, history=HISTORY):
    return SimpleNamespace(
        state=state, controls=controls, adjoint=adjoint, converged=True, method="direct", history=history
    )


def flow(mesh):
    """Velocity (y, -x), pressure x + 2y, their negatives as the adjoint, and two controls."""
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 2)
    state = Function(V * FunctionSpace(mesh, "CG", 1))
    velocity, pressure = state.subfunctions
    velocity.interpolate(as_vector([y, -x])).rename("velocity")
    pressure.interpolate(x + 2 * y)
    inflow = Function(V, name="inflow")
    DirichletBC(V, as_vector([y * (1 - y), 0]), 1).apply(inflow)
    amplitude = Function(FunctionSpace(mesh, "R", 0), name="α < 1").assign(0.25)
    return result_of(state, inflow, amplitude, adjoint=Function(state.function_space()).assign(-state))


def read(collection: Path):
    """Each time's coordinates and arrays, from all ranks' pieces."""
    COMM_WORLD.barrier()
    series = {}
    for entry in ElementTree.parse(collection).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(collection.parent / entry.get("file")))
        reader.Update()
        data = reader.GetOutput().GetPointData()
        arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
        series[float(entry.get("timestep"))] = vtk_to_numpy(reader.GetOutput().GetPoints().GetData()).T, arrays
    return series


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def pixels(axes):
    """The x, y and value of each pixel."""
    (image,) = axes.images
    left, right, bottom, top = image.get_extent()
    values = image.get_array().filled(np.nan)
    assert image.origin == "lower"
    return *np.meshgrid(np.linspace(left, right, values.shape[1]), np.linspace(bottom, top, len(values))), values


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parallel([1, 2])
def test_vtk_files_hold_each_field(folder):
    write_vtk(flow(UnitSquareMesh(4, 4)), folder)
    for role, sign, velocity in [("state", 1, "velocity"), ("adjoint", -1, "adjoint_velocity")]:
        (x, y, z), arrays = read(folder / f"{role}.pvd")[0]
        assert len(np.unique(np.round([x, y], 9), axis=1).T) == 81
        assert np.allclose(sign * arrays[velocity].T, [y, -x, z])
        assert np.allclose(sign * arrays[f"{role}_1"], x + 2 * y)
    (x, y, _), arrays = read(folder / "control.pvd")[0]
    assert np.allclose(arrays["inflow"][:, 0], y * (1 - y) * (x < 1e-9))
    assert np.allclose(arrays["α < 1"], 0.25)


def test_vtk_files_of_other_elements(folder):
    mesh = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(mesh)
    quadrature = FiniteElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
    controls = [
        Function(FunctionSpace(mesh, "RT", 1), name="flux").interpolate(as_vector([x, y])),
        Function(VectorFunctionSpace(mesh, "CG", 1, dim=4), name="species").interpolate(as_vector([1, 2, 3, x])),
        Function(TensorFunctionSpace(mesh, "DG", 1), name="stress").interpolate(as_matrix([[1, y], [3, 4]])),
        Function(FunctionSpace(mesh, "DG", 0), name="twin").assign(5),
        Function(FunctionSpace(mesh, quadrature), name="twin").assign(6),
        Function(FunctionSpace(mesh, "HDiv Trace", 0), name="trace").assign(7),
    ]
    write_vtk(result_of(Function(FunctionSpace(mesh, "CR", 1)).interpolate(x - y), *controls), folder)
    (x, y, z), arrays = read(folder / "control.pvd")[0]
    expected = {"flux": np.transpose([x, y, z]), "species_3": x, "stress_0_1": y, "twin": 5, "twin_4": 6, "trace": 7}
    for name, values in expected.items():
        assert np.allclose(arrays[name], values), name
    (x, y, _), arrays = read(folder / "state.pvd")[0]
    assert np.allclose(arrays["state"], x - y)
    assert not (folder / "adjoint.pvd").exists()


@pytest.mark.parallel([1, 2])
def test_time_series_and_a_line_plot(folder):
    mesh = UnitIntervalMesh(4)
    state, control = Function(FunctionSpace(mesh, "CG", 2)), Function(FunctionSpace(mesh, "DG", 0))
    series = TimeSeries(folder)
    for time in (0.5, 2):
        state.interpolate(time * SpatialCoordinate(mesh)[0] ** 2)
        series.write(result_of(state, control), time)
    written = read(folder / "state.pvd")
    assert list(written) == [0.5, 2]
    for time, ((x, _, _), arrays) in written.items():
        assert np.allclose(arrays["state"], time * x**2)

    figure = plot(result_of(state, control, history=[]))
    if COMM_WORLD.rank == 0:
        x, values = panels(figure)["state"].lines[0].get_data()
        assert (x[0], x[-1]) == (0, 1)
        assert np.allclose(values, 2 * x**2)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_plot_of_a_long_channel(folder):
    mesh = RectangleMesh(12, 4, 6, 1)
    tolerance = mesh.tolerance
    figure = plot(flow(mesh), folder / "flow.png")
    assert mesh.tolerance == tolerance
    if COMM_WORLD.rank:
        assert figure is None
        return
    assert (folder / "flow.png").read_bytes().startswith(b"\x89PNG")
    assert "α < 1 = 0.25" in figure.get_suptitle()
    drawn = panels(figure)
    x, y, speed = pixels(drawn["velocity"])
    assert np.allclose(speed, np.hypot(x, y))
    assert np.allclose(pixels(drawn["adjoint_1"])[2], -x - 2 * y)
    assert drawn["velocity"].get_window_extent().width > 0.7 * figure.bbox.width

    dots = drawn["inflow, on the boundary"].collections[0]
    x, y = dots.get_offsets().T
    assert np.allclose(x, 0) and y.min() < 0.1 and y.max() > 0.9
    assert np.allclose(dots.get_array(), y * (1 - y))

    assert [list(line.get_ydata()) for line in drawn["residual"].lines] == [[1, 1e-3], [1e-1, 1e-9]]
    assert [bar.get_height() for bar in drawn["Krylov iterations"].patches if bar.get_height() > 0] == [4, 7]


def test_plot_leaves_a_hole_empty():
    mesh = geometry.load("cylinder2d")
    V = FunctionSpace(mesh, "CG", 1)
    control = Function(V)
    DirichletBC(V, 1, markers(mesh)["cylinder_back"]).apply(control)
    drawn = panels(plot(result_of(Function(V).assign(1), control)))
    x, y, values = pixels(drawn["state"])
    radius = np.hypot(x, y)
    assert np.isnan(values[radius < 0.499]).all() and np.allclose(values[radius > 0.501], 1)
    assert np.allclose(np.hypot(*drawn["control, on the boundary"].collections[0].get_offsets().T), 0.5, atol=1e-4)


@pytest.mark.parallel([1, 2])
def test_plot_slices_a_solid_and_shows_a_control_that_the_slice_misses(folder):
    mesh = UnitCubeMesh(2, 2, 2)
    V = FunctionSpace(mesh, "CG", 1)
    x, y, z = SpatialCoordinate(mesh)
    lid = Function(V)
    DirichletBC(V, 3, 6).apply(lid)
    figure = plot(result_of(Function(V).interpolate(x + 2 * y + 4 * z), lid), folder / "solid.png")
    if COMM_WORLD.rank == 0:
        x, y, values = pixels(panels(figure)["state, z = 0.5"])
        assert np.allclose(values, x + 2 * y + 2)
        assert panels(figure)["control, on the boundary"].collections[0].get_array().tolist() == pytest.approx([3] * 9)


def test_plot_of_a_solve_that_blew_up(folder):
    V = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    result = result_of(Function(V).assign(np.nan), Function(V), history=[HISTORY[0] | {"residual": np.nan}])
    result.converged = False
    assert "not converged" in plot(result, folder / "failed.png").get_suptitle()


def test_output_of_a_real_solve(folder):
    mesh = UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    # The optimum is constant: y = u = 1, with J = 1.
    F = inner(grad(y), grad(v)) * dx + (y - u) * v * dx
    result = fc.solve(fc.ControlProblem((y - 2) ** 2 / 2 * dx + u**2 / 2 * dx, F, state=y, control=u))
    write_vtk(result, folder)
    assert np.allclose(read(folder / "control.pvd")[0][1]["control"], 1)
    assert panels(plot(result))["objective"].lines[-1].get_ydata()[-1] == pytest.approx(1)


@pytest.mark.parallel([1, 2])
def test_mistakes_are_explained_on_every_rank(folder):
    result = result_of(Function(FunctionSpace(UnitIntervalMesh(4), "CG", 2)))
    with pytest.raises(fc.ProblemError, match="Cannot write in"):
        write_vtk(result, Path(__file__))
    with pytest.raises(fc.ProblemError, match="Cannot save.*png"):
        plot(result, folder / "picture.nonsense")
    with pytest.raises(fc.ProblemError, match="write_vtk"):
        plot(result_of(Function(FunctionSpace(UnitIcosahedralSphereMesh(0), "CG", 1))))


def constant(value):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 2)
    return result_of(Function(V).assign(value), Function(V))


@pytest.mark.parallel([1, 2])
def test_a_write_that_fails_on_one_rank_raises_on_all_and_can_be_repeated(folder):
    series, last = TimeSeries(folder), COMM_WORLD.rank == COMM_WORLD.size - 1
    piece = "control/control_1_1.vtu" if COMM_WORLD.size > 1 else "control/control_1.vtu"
    for time, obstacle in enumerate([folder / "state.pvd", folder / piece]):
        if last:
            obstacle.mkdir(parents=True)
        COMM_WORLD.barrier()
        with pytest.raises(fc.ProblemError, match=f"Cannot write in.*{obstacle.name}"):
            series.write(constant(-1), time)
        if last:
            obstacle.rmdir()
        COMM_WORLD.barrier()
        series.write(constant(time), time)

    result, limits = constant(-1), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        if last:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        with pytest.raises(fc.ProblemError, match="the disk"):
            series.write(result, 2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    series.write(constant(3), 3)
    assert (folder / "state.pvd").read_text().count("<DataSet") == 3
    assert {t: arrays["state"].mean() for t, (_, arrays) in read(folder / "state.pvd").items()} == {0: 0, 1: 1, 3: 3}


def test_a_simulation_leaves_no_adjoint_of_an_older_run(folder):
    optimum = constant(1)
    optimum.adjoint = optimum.state
    for result, roles in [(optimum, ["adjoint", "control", "state"]), (constant(1), ["control", "state"])]:
        write_vtk(result, folder)
        assert sorted(path.stem for path in folder.glob("*.pvd")) == roles


@pytest.mark.parallel([1, 2])
def test_the_fields_of_a_solved_mixed_state_keep_their_names(folder):
    problem, _ = flows.cavity(UnitSquareMesh(4, 4, quadrilateral=True), 20, "vorticity")
    write_vtk(result := fc.solve(problem, verbose=False), folder)
    assert read(folder / "state.pvd")[0][1].keys() == {"velocity", "vorticity"}
    assert read(folder / "adjoint.pvd")[0][1].keys() == {"adjoint_velocity", "adjoint_vorticity"}
    figure = plot(result, folder / "cavity.png")
    assert COMM_WORLD.rank or {"velocity", "vorticity"} <= panels(figure).keys()
    problem.state.sub(1).rename("spin")
    write_vtk(fc.solve(problem, verbose=False), folder)
    assert read(folder / "state.pvd")[0][1].keys() == {"velocity", "spin"}
