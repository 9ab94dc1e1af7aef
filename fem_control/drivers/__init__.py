"""Sequences of solves: time steps, continuation, comparison, checkpoints and pyadjoint."""
