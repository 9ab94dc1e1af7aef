"""Coarser meshes: their systems, the transfers between them, and multigrid's hierarchy."""
