"""The same horizon with fewer steps, and on coarser meshes, as a source of first guesses."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
from mpi4py import MPI

from fem_control.discretisation.base import CoarseDiscretisation
from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.model import Lag, Roles
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Role
from fem_control.levels.coarse_lagrangian import coarsen
from fem_control.levels.coarsening import CoarseModel
from fem_control.levels.transfer import coarser_meshes
from fem_control.linalg.options import Options, is_set
from fem_control.methods import horizon as methods
from fem_control.optimise.settings import Settings
from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr, Mesh
from fem_control.problem.chains import START
from fem_control.problem.staged_step import StagedStep

FEWEST = 8  # steps on a coarser level
LONGER = 4  # times the steps' length, on a level that keeps the mesh


def coarser_levels(finest: SpaceTimeSystem, options: Options) -> list[CoarseHorizon]:
    """Finest first. Each has half the steps on the next mesh; or without such a mesh, a quarter of the steps."""
    traits = finest.traits
    one_newton_step = traits.linear and not traits.bounded
    if one_newton_step or not traits.exact or not is_set(options.get("multilevel_sequencing")):
        return []
    levels = _on_coarser_meshes(finest)
    if not levels and _longer_steps_pay(finest, options):
        return [CoarseHorizon(finest, None, LONGER, finest.layout.comm)]
    return levels


def _on_coarser_meshes(system: SpaceTimeSystem) -> list[CoarseHorizon]:
    levels = []
    comm = system.layout.comm
    size = system.layout.global_size
    steps = system.layout.chains.length
    halves = _may_join_steps(system)
    for mesh in coarser_meshes(system.model.mesh, system.model.submeshes):
        if size <= methods.SMALL:
            break
        ratio = 2 if halves and steps >= 2 * FEWEST else 1
        try:
            level = CoarseHorizon(system, mesh, ratio, comm)
        except ProblemError:  # its elements or its data cannot move
            break
        levels.append(level)
        system = level.system
        steps //= ratio
        size //= ratio * 2**system.traits.dimension
    return levels


def _may_join_steps(system: SpaceTimeSystem) -> bool:
    """The members' shares would not match, and the data are not known at the stages of longer steps."""
    return not (system.layout.chains.shares_steps or isinstance(system.step.problem, StagedStep))


def _longer_steps_pay(system: SpaceTimeSystem, options: Options) -> bool:
    """Only where there are many Newton steps. A step must still end at each measurement."""
    traits = system.traits
    is_slow = (traits.bounded and not traits.linear) or Settings.read(options, traits).path == "feasible"
    chains = system.layout.chains
    measurements = {time for cost in system.step.problem.costs for time in cost.data}
    return (
        is_slow
        and system.layout.global_size > methods.SMALL
        and _may_join_steps(system)
        and chains.length >= LONGER * max(FEWEST, len(measurements))
    )


class CoarseHorizon(CoarseDiscretisation):
    """``system`` has one step for ``ratio`` of the ``finer`` one's, on another ``mesh`` or the same."""

    system: SpaceTimeSystem

    def __init__(self, finer: SpaceTimeSystem, mesh: Mesh | None, ratio: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self.finer = finer
        self.ratio = ratio
        self._moved: CoarseModel | None = None  # the model, if it is on another mesh
        step = finer.step
        if mesh is not None:
            lagrangian = coarsen(step.lagrangian, mesh)
            assert isinstance(lagrangian.model, CoarseModel)
            self._moved = lagrangian.model
            step = Step(lagrangian, step.finest, _moved(step.roles, self._moved))
        self.system = SpaceTimeSystem(step, finer.budget)
        self.model = step.model

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    def load_data(self) -> None:
        self.system.schedule.load(START, constants=True)

    def first_guess(self, paired: bool) -> np.ndarray:
        """Take the data from the finer schedule, so that the user's ``update`` is called only once for each time."""
        step = self.system.step
        fine = self.finer.schedule
        costs = step.problem.costs
        measured = [n for n, time in enumerate(fine.grid.times) if any(time in cost.data for cost in costs)]
        grid = fine.grid.coarser(self.ratio, measured)
        chains = replace(fine.chains, length=len(grid))
        ends = np.searchsorted(fine.grid.times, grid.times).tolist()  # the finer step that ends with each of ours
        schedule = Schedule(step.model, grid, chains, step.roles.forms)
        self.finer.model.forget_data()
        step.model.forget_data()
        fine.load(START, constants=True)
        for chain in range(len(chains.own_chains)):
            start = chains.start(chain)
            self._load(start)
            self._note(schedule, start)
            passed = [start]  # the finer copies so far
            for k, end in enumerate(ends):
                n = chains.copy(chain, k)
                finer = fine.chains.copy(chain, end)
                if n is None or finer is None:
                    continue
                passed.append(finer)
                self._load(finer)
                step.problem.weigh(grid, k)
                if self.ratio > 1:
                    self._recall_past_data(passed)
                self._note(schedule, n)
        return self.system.arrange(schedule)

    def _load(self, n: int) -> None:
        self.finer.schedule.load(n)
        self.finer.schedule.load_fields(n)

    def _note(self, schedule: Schedule, n: int) -> None:
        self.finer.model.note_changes()
        if self._moved:
            self._moved.refresh()
        schedule.note(n)

    def _recall_past_data(self, ends: list[int]) -> None:
        """Data under ``Dt`` need their values at the ends of our earlier steps. The last of the ``ends`` is now."""
        fine = self.finer.schedule
        for lag, pasts in enumerate(self.system.step.problem.lagged):
            then = ends[max(len(ends) - 1 - lag, 0)]
            for pair in pasts.items():
                datum, past = map(self._on_finer, pair)
                if fine.holds(datum) and fine.holds(past):
                    fine.recall(datum, then, past)

    def _on_finer(self, datum: Datum) -> Datum:
        """What stands on the finer level for a datum of the finest."""
        models = []
        model = self.finer.model
        while isinstance(model, CoarseModel):
            models.append(model)
            model = model.finer
        for coarse in reversed(models):
            datum = coarse.counterpart(datum)
        return datum

    def prolong(self, z: np.ndarray, guess: np.ndarray, options: Options) -> np.ndarray:
        """Linearly in time, with the initial state before the first."""
        path = self.system.path(z)
        layout = self.finer.layout
        step = self.finer.step
        coarse = self.system.schedule.grid
        fields = [field for field in layout.step.fields if field in step.model.fields and field not in step.pasts]
        # Only a state with a time derivative has a value at the start.
        lagged = {lag.field for lag in step.lags if lag.field.role == Role.STATE}
        evolving = layout.step.gather({field: np.ones(field.size) for field in lagged}) > 0

        @lru_cache(2)
        def on_finer_mesh(n: int) -> np.ndarray:
            return layout.step.gather({field: self._values(path, field, n) for field in fields})

        guess = layout.with_halo(guess)
        for m in range(layout.steps):
            chain = layout.chains.chain(m)
            time = self.finer.schedule.grid.times[layout.chains.step(m)]
            k = int(np.searchsorted(coarse.times, time))
            n = path.chains.copies(chain)[k - path.chains.own_steps.start]
            to_go = (coarse.times[k] - time) / coarse.lengths[k]
            if not to_go:
                layout.put(on_finer_mesh(n), m, guess)
                continue
            before = on_finer_mesh(n - 1 if k else path.chains.start(chain))
            after = on_finer_mesh(n)
            change = after - before if k else (after - before) * evolving
            layout.put(after - to_go * change, m, guess)
        return guess[: layout.size]

    def _values(self, path: Path, field: Field, n: int) -> np.ndarray:
        """Those of a field of the finer level, from our copy or start ``n``."""
        if field.role != Role.STATE and n < 0:
            n = path.chains.copies(path.chains.chain(n)).start
        if self._moved is None:
            return path.values(field, n)
        return self._moved.transfer.prolong(field.space, path.values(self._moved.of[field], n))


def _moved(roles: Roles, model: CoarseModel) -> Roles:
    """The same on a coarser mesh."""

    def moved(expression: Expr) -> Expr:
        counterparts = {datum: model.counterpart(datum) for datum in forms.data_of(expression)}
        return forms.move(expression, counterparts, model.meshes)

    of = model.of
    return replace(
        roles,
        lags=[Lag(lag.steps, of[lag.field], of[lag.past]) for lag in roles.lags],
        static=[of[field] for field in roles.static],
        initial={of[state]: moved(expression) for state, expression in roles.initial.items()},
        costs=[model.move(cost) for cost in roles.costs],
        objectives=[model.move(cost) for cost in roles.objectives],
        multipliers=[of[field] for field in roles.multipliers],
        lasting=[of[field] for field in roles.lasting],
        shared=[of[field] for field in roles.shared],
    )
