"""A ``Horizon``: one copy of a step for each time, joined in a chain."""
