"""PETSc Python preconditioners, one a file: ``{"pc_type": "python", "pc_python_type": "fem_control.Schwarz"}``."""
