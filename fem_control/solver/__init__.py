"""Solving an optimality system: methods, Newton, its safeguards, levels, continuation and time steps."""
