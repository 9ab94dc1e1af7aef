"""The methods, each a set of PETSc options, and which of them ``"auto"`` takes."""
