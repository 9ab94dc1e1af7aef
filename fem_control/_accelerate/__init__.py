"""All that replaces or reaches into Firedrake's internals."""
