"""Solvers for the diagonal blocks of a Jacobian that is made of copies of one block, as that of a horizon is."""
