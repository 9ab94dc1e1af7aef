"""How the copies of one block are linked, and which member of an ``Ensemble`` owns each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from firedrake import Ensemble
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere, on_each
from fem_control.problem.aliases import Mesh
from fem_control.problem.functions import fingerprint

T = TypeVar("T")

DEPTH = 2  # steps: no scheme reaches further back
START = -1  # in place of the number of a copy: the start of the first chain. That of the next is -2, and so on.


@dataclass(frozen=True)
class Chains:
    """A chain of ``length`` copies for each of the ``weights``. A ``periodic`` chain is a ring.

    A horizon is one chain, with a copy for each step. A study has a chain for each scenario.

    The members of an ``ensemble`` share out the chains; or if there is only one, its steps. A member numbers its own
    ``count`` copies from zero, chain after chain. The numbers after those are for its ``halo``.
    """

    length: int
    weights: tuple[float, ...] = (1.0,)
    periodic: bool = False
    ensemble: Ensemble | None = None

    @property
    def members(self) -> MPI.Comm:
        """The ranks that hold the same part of the mesh, one for each member."""
        return MPI.COMM_SELF if self.ensemble is None else self.ensemble.ensemble_comm

    @cached_property
    def shares_steps(self) -> bool:
        return len(self.weights) == 1 and self.members.size > 1

    @cached_property
    def own_chains(self) -> range:
        return range(1) if self.shares_steps else self._share(len(self.weights), self.members.rank)

    @cached_property
    def own_steps(self) -> range:
        return self._share(self.length, self.members.rank) if self.shares_steps else range(self.length)

    def _share(self, count: int, member: int) -> range:
        size = self.members.size
        return range(count * member // size, count * (member + 1) // size)

    def owner(self, chain: int, step: int) -> int:
        """The member that has a step of a chain. Both are counted over all the members."""
        count, number = (self.length, step) if self.shares_steps else (len(self.weights), chain)
        return (self.members.size * (number + 1) - 1) // count

    @cached_property
    def count(self) -> int:
        return len(self.own_chains) * len(self.own_steps)

    @property
    def total(self) -> int:
        """The copies of all the members."""
        return len(self.weights) * self.length

    @cached_property
    def halo(self) -> tuple[int, ...]:
        """The steps of another member on which this one's first steps depend, in their order."""
        first = self.own_steps.start
        if not self.shares_steps or not (first or self.periodic):
            return ()
        return tuple(step % self.length for step in range(first - DEPTH, first))

    def chain(self, n: int) -> int:
        """The place among this member's chains of that which has a copy, or a start."""
        if n < 0:
            return START - n
        return n // len(self.own_steps) if n < self.count else 0

    def step(self, n: int) -> int:
        """The place of a copy in its whole chain."""
        if n >= self.count:
            return self.halo[n - self.count]
        return self.own_steps[n % len(self.own_steps)]

    def weight(self, n: int) -> float:
        return self.weights[self.own_chains[self.chain(n)]]

    def start(self, chain: int) -> int:
        return START - chain

    def copies(self, chain: int) -> range:
        """This member's, of one of its chains."""
        length = len(self.own_steps)
        return range(chain * length, (chain + 1) * length)

    def copy(self, chain: int, step: int) -> int | None:
        """The number of a step of one of this member's chains; ``None`` if it is not even in the halo."""
        if step in self.own_steps:
            return self.copies(chain)[step - self.own_steps.start]
        return self.count + self.halo.index(step) if step in self.halo else None

    def end(self, chain: int) -> int:
        """That of a chain's last step. If this member lacks it, a number that is free for the data at the end."""
        last = self.copy(chain, self.length - 1)
        return self.count + len(self.halo) if last is None else last

    def earlier(self, n: int, steps: int) -> int | None:
        """The copy that lies some steps before one of this member's own; ``None`` if its chain had not begun."""
        place = n % len(self.own_steps)
        if place >= steps:
            return n - steps
        if self.halo:
            return self.count + DEPTH + place - steps
        return n - place + (place - steps) % self.length if self.periodic else None

    def on_each(self, task: Callable[[], T]) -> T:
        """Work that each member does by itself. If one fails, all raise its error."""
        return task() if self.members.size == 1 else on_each(self.members, task)


def check_ensemble(ensemble: object, mesh: Mesh, count: int, least: int, what: str) -> None:
    """Refuse one that cannot share out ``count`` steps or scenarios, with at ``least`` so many for each member."""
    if ensemble is None:
        return
    if not isinstance(ensemble, Ensemble):
        raise ProblemError(f"ensemble must be a Firedrake Ensemble, not a {type(ensemble).__name__}.")
    everyone = ensemble.global_comm
    if anywhere(MPI.Comm.Compare(mesh.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT), everyone):
        raise ProblemError("The mesh is not on the ensemble's communicator. Make it with comm=ensemble.comm.")
    if anywhere(len(set(ensemble.ensemble_comm.allgather(count))) > 1, everyone):
        raise ProblemError(f"The members of the ensemble have different numbers of {what}. Give each member all.")
    if anywhere(len(set(ensemble.ensemble_comm.allgather(fingerprint(mesh.coordinates)))) > 1, everyone):
        raise ProblemError("The members of the ensemble have different meshes. Make the same one on each.")
    if count < least * ensemble.ensemble_size:
        raise ProblemError(
            f"The ensemble has {ensemble.ensemble_size} members, which is too many for {count} {what}: each needs at "
            f"least {least}. Give each member more ranks."
        )
