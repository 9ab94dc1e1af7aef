"""Draws the pictures in this folder again. It runs under mpiexec too.

    scripts/run python docs/images/draw.py NAME...

A name is cavity, cylinder, banner, or a script such as demos/furnace or tutorial/flow. The benchmark draws speed.png.
"""

import runpy
import sys
from contextlib import chdir
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import fem_control as fc
from fem_control.cases import flows, geometry, three_dimensional

HERE = Path(__file__).resolve().parent
FIRST = fd.COMM_WORLD.rank == 0


def sample(field, box, height=(), count=160):
    """The points of a grid, and each component's values there."""
    x, y = np.meshgrid(np.linspace(*box[0], count), np.linspace(*box[1], count))
    points = np.column_stack([x.ravel(), y.ravel(), *(np.full(x.size, z) for z in height)])
    mesh = field.function_space().mesh()
    values = fd.PointEvaluator(mesh, points, tolerance=0.01, missing_points_behaviour="ignore").evaluate(field)
    return x, y, values.T.reshape(-1, *x.shape)


def draw(name, velocities, box, height=(), colour=None):
    """Streamlines over the speed, or over the velocity along x."""
    samples = [sample(v, box, height) for _, v in velocities]
    values = [v[0] if colour else np.hypot(v[0], v[1]) for *_, v in samples]
    top = max(np.nanmax(v) for v in values)
    figure = Figure(figsize=(1.4 + 3.3 * len(values), 3.3), layout="constrained")
    panels = figure.subplots(1, len(values))
    for axes, (title, _), (x, y, v), shade in zip(panels, velocities, samples, values, strict=True):
        image = axes.pcolormesh(x, y, shade, cmap=colour or "viridis", vmin=-top if colour else 0, vmax=top)
        axes.streamplot(
            x, y, v[0], v[1], color="black" if colour else "white", linewidth=0.5, density=1.3, arrowsize=0.6
        )
        axes.set(title=title, aspect="equal", xlim=box[0], ylim=box[1], xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="velocity along the duct" if colour else "speed")
    if FIRST:
        figure.savefig(HERE / f"{name}.png", dpi=90)


def cavity():
    mesh, velocities = fc.mesh_hierarchy(fd.UnitSquareMesh(32, 32, quadrilateral=True), 2)[-1], []
    for title, saddle in (("slip walls", None), ("the papers' saddle", "keep"), ("a minimum", "auto")):
        problem, flow = flows.cavity(mesh, 200, "vorticity", saddle is not None)
        result = fc.solve(problem, solver_parameters={"snes_saddle": saddle}) if saddle else fc.simulate(problem)
        velocities.append((f"{title}: enstrophy {flow.quantities()['enstrophy']:.1f}", result.state.sub(0)))
    draw("cavity", velocities, [(0, 1), (0, 1)])


def cylinder():
    problem, flow = three_dimensional.cylinder(geometry.load("cylinder", refinements=1), fd.Constant(60))
    velocities = []
    for title, solve in (("no control", fc.simulate), ("controlled", fc.solve)):
        velocity = solve(problem).state.sub(0)
        velocities.append((f"{title}: dissipation {fd.assemble(flow.dissipation):.3f}", velocity))
    draw("cylinder", velocities, [(-1, 3), (-1.5, 1.5)], height=[1.5], colour="coolwarm")


@cache
def script(name):
    """Run it, keep its picture, and return its variables."""
    path = HERE.parents[1] / f"{name}.py"
    with TemporaryDirectory() as folder, chdir(fd.COMM_WORLD.bcast(folder)):
        sys.argv = [name, *[f"{path.stem}.png"] * ("[PICTURE.png]" in path.read_text())]
        variables = runpy.run_path(str(path), run_name="__main__")
        if FIRST:
            picture = Image.open(next(Path().glob(f"{path.stem}.png"), None) or next(Path().rglob("*.png")))
            picture.convert("RGB").quantize(dither=Image.Dither.NONE).save(HERE / f"{name}.png", optimize=True)
        fd.COMM_WORLD.barrier()
    return variables


def banner():
    figure = Figure(figsize=(11, 2.75), layout="constrained")
    flow, design, fit = figure.subplots(1, 3, width_ratios=(1.6, 2, 1))
    x, y, v = sample(script("demos/cylinder")["result"].state.sub(0), [(-1.2, 2.8), (-1.25, 1.25)], count=320)
    flow.set_facecolor("0.8")
    flow.pcolormesh(x, y, np.hypot(*v))
    flow.streamplot(x, y, *v, color="white", linewidth=0.5, density=1.2, arrowsize=0.6)
    flow.set(xlim=(-1.2, 2.8), ylim=(-1.25, 1.25))
    x, y, (density,) = sample(script("demos/cantilever")["result"].state.sub(1), [(0, 2), (0, 1)], count=320)
    design.pcolormesh(x, y, density, cmap="Greys")
    x, y, (m,) = sample(script("demos/permeability")["result"].controls[0], [(0, 1), (0, 1)])
    fit.pcolormesh(x, y, m, cmap="RdBu_r", vmin=-abs(m).max(), vmax=abs(m).max())
    titles = "a flow: suction behind a cylinder", "a design: the stiffest cantilever", "an inversion: an aquifer"
    for axes, title in zip((flow, design, fit), titles, strict=True):
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    if FIRST:
        figure.savefig(HERE / "banner.png", dpi=110)


for name in sys.argv[1:]:
    if "/" in name:
        script(name)
    else:
        {"cavity": cavity, "cylinder": cylinder, "banner": banner}[name]()
