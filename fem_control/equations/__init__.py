"""Equations and stabilisations, as plain UFL."""

from fem_control.equations.convection_diffusion import STABILISATIONS, convection_diffusion
from fem_control.equations.navier_stokes import velocity_pressure, velocity_vorticity, wall_vorticity
from fem_control.equations.stabilisation import local_projection, supg
from fem_control.equations.walls import tangential

__all__ = [
    "STABILISATIONS",
    "convection_diffusion",
    "local_projection",
    "supg",
    "tangential",
    "velocity_pressure",
    "velocity_vorticity",
    "wall_vorticity",
]
