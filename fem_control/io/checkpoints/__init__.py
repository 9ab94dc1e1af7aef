"""Checkpoints. docs/checkpoints.md describes their formats."""
