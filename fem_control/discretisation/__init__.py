"""Each kind of problem as the solver sees it: a system, a first guess, coarser levels, and a way back to functions."""
