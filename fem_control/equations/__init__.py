"""Equations and stabilisations, as plain UFL."""
from fem_control.equations.navier_stokes import velocity_pressure, velocity_vorticity, wall_vorticity

__all__ = ["velocity_pressure", "velocity_vorticity", "wall_vorticity"]
