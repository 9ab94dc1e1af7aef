"""PDE-constrained optimisation in the full space, for Firedrake."""
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.io.meshes import markers, read_mesh
from fem_control.io.output import TimeSeries, write_vtk
from fem_control.io.plots import plot
from fem_control.preconditioners.point_block_ilu import PointBlockILU
from fem_control.preconditioners.schur import Schur
from fem_control.preconditioners.schwarz import Schwarz
from fem_control.problem import ControlProblem
from fem_control.solver.continuation import continuation
from fem_control.solver.newton import LagrangeNewton, ReducedSQP
from fem_control.solver.result import Result
from fem_control.solver.solver import ControlSolver, simulate, solve

__all__ = [
    "ControlProblem",
    "ControlSolver",
    "ConvergenceError",
    "LagrangeNewton",
    "PointBlockILU",
    "ProblemError",
    "ReducedSQP",
    "Result",
    "Schur",
    "Schwarz",
    "TimeSeries",
    "continuation",
    "markers",
    "plot",
    "read_mesh",
    "simulate",
    "solve",
    "write_vtk",
]
