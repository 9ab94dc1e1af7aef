"""Finding stored cells by their centres, where each rank holds some of them and wants others.

Parallel planes cut space into a slab for each rank, with about as many cells in each. The stored centres go to their
slabs' ranks, and so do the questions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fem_control.linalg.parallel import Routes, first_index

# The planes' normal, across which no row of cells lies. Its sum is below one, so heights differ by less than places.
NORMAL = np.array([1 / 2, 1 / np.pi, 1 / np.e**2])
SAMPLES = 16  # centres from each rank: the fullest of a thousand slabs then has about twice its share


class Centres(NamedTuple):
    numbers: np.ndarray
    places: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.places @ NORMAL[: self.places.shape[1]]


def find(stored: Centres, wanted: Centres, reach: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """For each that is wanted, the row among all the ranks' stored centres of one within its ``reach``, or -1.

    That is the one of the same number if it can be, and otherwise the nearest.
    """
    cuts = _cuts(stored.heights, comm)
    to_slabs = Routes(1, np.searchsorted(cuts, stored.heights), comm)
    slab = Centres(*map(to_slabs.send, stored))
    rows = to_slabs.send(first_index(len(stored.numbers), comm) + np.arange(len(stored.numbers)))

    # Next to a cut, the slabs on both sides are asked.
    lowest = np.searchsorted(cuts, wanted.heights - reach)
    counts = np.searchsorted(cuts, wanted.heights + reach) - lowest + 1
    starts = np.cumsum(counts) - counts
    asker = np.repeat(np.arange(len(counts)), counts)
    asking = Routes(1, (lowest - starts)[asker] + np.arange(len(asker)), comm)
    questions = Centres(*(asking.send(each[asker]) for each in wanted))

    found, distances = _nearest(slab, questions, asking.send(reach[asker]))
    answers = asking.answer(np.append(rows, -1)[found])
    best_first = np.lexsort((asking.answer(distances), asker))
    return answers[best_first[starts]]


def _cuts(heights: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The ascending heights of the planes."""
    own = np.random.default_rng(comm.rank).choice(heights, SAMPLES if len(heights) else 0)
    samples = np.sort(np.concatenate(comm.allgather(own)))
    return samples[np.arange(1, comm.size) * len(samples) // comm.size] if len(samples) else samples


def _nearest(stored: Centres, wanted: Centres, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On one rank: the index of each, and its distance. That is -1 for the same number, and infinite for none."""
    found = np.full(len(reach), -1)
    distances = np.full(len(reach), np.inf)
    if not len(stored.numbers):
        return found, distances
    order = np.argsort(stored.numbers)
    same = order[np.minimum(np.searchsorted(stored.numbers[order], wanted.numbers), len(order) - 1)]
    known = (stored.numbers[same] == wanted.numbers) & (abs(stored.places[same] - wanted.places).max(axis=1) <= reach)
    found[known] = same[known]
    distances[known] = -1

    rest = np.flatnonzero(~known)
    if len(rest):
        bound = np.nextafter(reach[rest].max(), np.inf)
        distance, nearest = KDTree(stored.places).query(wanted.places[rest], p=np.inf, distance_upper_bound=bound)
        near = distance <= reach[rest]
        found[rest[near]] = nearest[near]
        distances[rest[near]] = distance[near]
    return found, distances
