"""The order in which a plane that moves through a mesh meets its points. ILU does well in it, on any ranks."""

SWEEP = (1, -1.0001, 1.01)  # the plane's normal: a little off the diagonal, so that a regular mesh's cells do not tie
