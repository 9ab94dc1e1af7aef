"""How far each constraint can move if no unknown moves by more than a given size. Each result is this rank's share."""

from __future__ import annotations

import numpy as np

from fem_control.reduced.space import Operator, ReducedSpace


def by_the_controls(space: ReducedSpace, sizes: np.ndarray) -> np.ndarray:
    """|N|ᵀ times the controls' ``sizes``: the state follows them."""
    if not space.many_constraints:
        return _exactly(space, space.normals, sizes)

    def times(control: np.ndarray) -> np.ndarray:
        return space.slopes(space.lift(control))

    def transposed(multipliers: np.ndarray) -> np.ndarray:
        return space.reduce(space.force(multipliers))

    return _estimated(space, times, transposed, sizes)


def by_all_unknowns(space: ReducedSpace, sizes: np.ndarray) -> np.ndarray:
    """|E| times the ``sizes`` of all the unknowns: the state moves by itself."""
    if not space.many_constraints:
        return _exactly(space, space.rows, sizes)
    return _estimated(space, space.slopes, space.force, sizes)


def _exactly(space: ReducedSpace, rows: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    sums = [space.dot(np.abs(row), sizes) for row in rows]
    return space.here(np.array(sums))


def _estimated(space: ReducedSpace, times: Operator, transposed: Operator, sizes: np.ndarray) -> np.ndarray:
    """A lower bound of |A| sizes, from products with a few patterns of signs, as in Hager's estimate of a norm.

    It is exact for a row of one sign, and for a row that shares no column with another.
    """
    uniform = np.random.default_rng(space.comm.rank).uniform
    count = len(space.c)
    patterns = (
        np.ones(len(sizes)),
        uniform(-1, 1, len(sizes)),
        np.sign(transposed(np.ones(count))),
        np.sign(transposed(uniform(-1, 1, count))),
    )
    return np.max([np.abs(times(pattern * sizes)) for pattern in patterns], axis=0)
