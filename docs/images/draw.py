"""Draws the pictures of flows in this folder: scripts/run python docs/images/draw.py [cavity] [cylinder]"""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import fem_control as fc
from fem_control.cases import flows, geometry, three_dimensional


def draw(name, velocities, box, height=(), colour=None):
    """Streamlines over the speed, or over the velocity along x, without control and with it."""
    x, y = np.meshgrid(np.linspace(*box[0], 160), np.linspace(*box[1], 160))
    points = np.column_stack([x.ravel(), y.ravel(), *(np.full(x.size, z) for z in height)])
    evaluator = fd.PointEvaluator(
        velocities[0][1].function_space().mesh(), points, tolerance=0.01, missing_points_behaviour="ignore"
    )
    samples = [evaluator.evaluate(v).T.reshape(-1, *x.shape) for _, v in velocities]
    values = [v[0] if colour else np.hypot(v[0], v[1]) for v in samples]
    top = max(np.nanmax(v) for v in values)
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    for axes, (title, _), v, shade in zip(figure.subplots(1, 2), velocities, samples, values, strict=True):
        image = axes.pcolormesh(x, y, shade, cmap=colour or "viridis", vmin=-top if colour else 0, vmax=top)
        axes.streamplot(
            x, y, v[0], v[1], color="black" if colour else "white", linewidth=0.5, density=1.3, arrowsize=0.6
        )
        axes.set(title=title, aspect="equal", xlim=box[0], ylim=box[1], xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="velocity along the duct" if colour else "speed")
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)


def cavity():
    mesh, velocities = fc.mesh_hierarchy(fd.UnitSquareMesh(32, 32, quadrilateral=True), 2)[-1], []
    for title, solve in (("slip walls", fc.simulate), ("controlled walls", fc.solve)):
        problem, flow = flows.cavity(mesh, 200, "vorticity", solve is fc.solve)
        velocity = solve(problem).state.sub(0)
        velocities.append((f"{title}: enstrophy {flow.quantities()['enstrophy']:.1f}", velocity))
    draw("cavity", velocities, [(0, 1), (0, 1)])


def cylinder():
    problem, flow = three_dimensional.cylinder(geometry.load("cylinder", refinements=1), fd.Constant(60))
    velocities = []
    for title, solve in (("no control", fc.simulate), ("controlled", fc.solve)):
        velocity = solve(problem).state.sub(0)
        velocities.append((f"{title}: dissipation {fd.assemble(flow.dissipation):.3f}", velocity))
    draw("cylinder", velocities, [(-1, 3), (-1.5, 1.5)], height=[1.5], colour="coolwarm")


for name in sys.argv[1:] or ("cavity", "cylinder"):
    {"cavity": cavity, "cylinder": cylinder}[name]()
