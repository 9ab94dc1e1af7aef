"""Distributed arrays and matrices, factorisations, options, and loops in C."""
