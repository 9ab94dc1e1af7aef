"""What the user wrote, checked."""

from fem_control.problem.control_problem import ControlProblem

__all__ = ["ControlProblem"]
