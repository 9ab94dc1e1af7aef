"""The same horizon with fewer steps, and on coarser meshes, as a source of first guesses."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from fem_control.discretisation.base import CoarseDiscretisation
from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Lag, Roles, Step
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Role
from fem_control.levels.coarse_lagrangian import coarsen
from fem_control.levels.coarsening import CoarseModel
from fem_control.linalg.options import Options, is_set
from fem_control.methods import heuristics
from fem_control.methods import horizon as methods
from fem_control.optimise.settings import Settings
from fem_control.problem import forms
from fem_control.problem.aliases import Mesh
from fem_control.problem.time_grid import TimeGrid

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
        return [CoarseHorizon(finest, None, LONGER)]
    return levels


def _on_coarser_meshes(system: SpaceTimeSystem) -> list[CoarseHorizon]:
    levels = []
    size = system.layout.global_size
    steps = system.layout.steps
    for mesh in heuristics.coarser_meshes(system.model.mesh):
        if size <= methods.SMALL:
            break
        ratio = 2 if steps >= 2 * FEWEST else 1
        try:
            level = CoarseHorizon(system, mesh, ratio)
        except ProblemError:  # its elements or its data cannot move
            break
        levels.append(level)
        system = level.system
        steps //= ratio
        size //= ratio * 2**system.traits.dimension
    return levels


def _longer_steps_pay(system: SpaceTimeSystem, options: Options) -> bool:
    """Only on the feasible path, which takes more Newton steps. A step must still end at each measurement."""
    steps = system.layout.steps
    measurements = {time for cost in system.step.problem.costs for time in cost.data}
    return (
        Settings.read(options, system.traits).path == "feasible"
        and system.layout.global_size > methods.SMALL
        and steps >= LONGER * max(FEWEST, len(measurements))
    )


class CoarseHorizon(CoarseDiscretisation):
    """``system`` has one step for ``ratio`` of the ``finer`` one's, on another ``mesh`` or the same."""

    system: SpaceTimeSystem

    def __init__(self, finer: SpaceTimeSystem, mesh: Mesh | None, ratio: int) -> None:
        self.finer, self.ratio, step = finer, ratio, finer.step
        self._model: Any = None
        if mesh is not None:
            lagrangian = coarsen(step.lagrangian, mesh)
            self._model = lagrangian.model
            step = Step(lagrangian, step.finest, _moved(step.roles, self._model))
        self.system = SpaceTimeSystem(step, finer.budget)
        self.model = step.model

    def load_data(self) -> None:
        self.system.schedule.load(-1, constants=True)

    def first_guess(self, paired: bool) -> np.ndarray:
        """Take the data from the finer schedule, so that the user's ``update`` is called only once for each time."""
        finer, step, theirs = self.finer, self.system.step, self.finer.schedule
        kept = [n for n, time in enumerate(theirs.grid.times) if any(time in cost.data for cost in step.problem.costs)]
        grid = theirs.grid.coarser(self.ratio, kept)
        ends = [-1, *np.searchsorted(theirs.grid.times, grid.times).tolist()]
        schedule = Schedule(step.model, grid, step.roles.forms)
        finer.model.forget_data()
        step.model.forget_data()
        for n, end in enumerate(ends, -1):
            theirs.load(end, constants=n < 0)
            theirs.load_fields(end)
            if n >= 0:
                step.problem.weigh(grid, n)
                for k, pasts in enumerate(step.problem.lagged):
                    for datum, past in pasts.items():
                        datum, past = (self._on_finer(f) for f in (datum, past))
                        if theirs.holds(datum) and theirs.holds(past):
                            theirs.recall(datum, ends[max(n + 1 - k, 0)], past)
            finer.model.note_changes()
            if self._model:
                self._model.refresh()
            schedule.note()
        return self.system.arrange(schedule)

    def _on_finer(self, datum: Any) -> Any:
        models, model = list[CoarseModel](), self.finer.model
        while isinstance(model, CoarseModel):
            models, model = [model, *models], model.finer
        for model in models:
            datum = model.counterpart(datum)
        return datum

    def prolong(self, z: np.ndarray, guess: np.ndarray, options: Options) -> np.ndarray:
        """Linearly in time, with the initial state before the first."""
        path, layout, grid = self.system.path(z), self.finer.layout, self.finer.schedule.grid
        coarse: TimeGrid = self.system.schedule.grid
        fields = [f for f in layout.step.fields if f not in self.finer.step.pasts and f in self.finer.model.fields]

        def on_finer_mesh(n: int) -> np.ndarray:
            values = {f: path.values(self._of(f), n if f.role == Role.STATE else max(n, 0)) for f in fields}
            if self._model:
                values = {f: self._model.transfer.prolong(f.space, each) for f, each in values.items()}
            return layout.step.gather(values)

        lagged = {lag.field for lag in self.finer.step.lags}
        evolving = layout.step.gather({f: np.full(f.size, f in lagged and f.role == Role.STATE) for f in fields}) > 0
        after, start, n = on_finer_mesh(0), coarse.start, 0
        before = np.where(evolving, on_finer_mesh(-1), after)
        for m, time in enumerate(grid.times):
            if time > coarse.times[n]:
                start, n, before, after = coarse.times[n], n + 1, after, on_finer_mesh(n + 1)
            x = before + (time - start) / (coarse.times[n] - start) * (after - before)
            layout.blocks(guess)[m], layout.constants(guess)[:] = x[layout.now], x[layout.static]
        return guess

    def _of(self, field: Field) -> Field:
        return self._model.of[field] if self._model else field


def _moved(roles: Roles, model: CoarseModel) -> Roles:
    def moved(e: Any) -> Any:
        if isinstance(e, ufl.Form):
            return model.move(e)
        return forms.move(
            e, {datum: model.counterpart(datum) for datum in forms.data_of(e)}, model.finer.mesh, model.mesh
        )

    of = model.of
    return Roles(
        [Lag(lag.steps, of[lag.field], of[lag.past]) for lag in roles.lags],
        [of[field] for field in roles.static],
        {of[state]: moved(e) for state, e in roles.initial.items()},
        list(map(moved, roles.costs)),
        [of[field] for field in roles.lasting],
    )
