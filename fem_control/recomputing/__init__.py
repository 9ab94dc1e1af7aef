"""A horizon that is too long to hold. Its only unknowns are the controls: sweeps in time recompute all else."""
