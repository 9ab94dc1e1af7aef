"""The solvers of a ``Horizon``."""
