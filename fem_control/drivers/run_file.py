"""The checkpoint of a run of time steps, which resumes only as the run that wrote it would have gone on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise

import ufl
from firedrake import Constant, Function, assemble
from pyadjoint import stop_annotating

from fem_control.drivers.identification import named_unknowns, other_data
from fem_control.drivers.pace import Lengths
from fem_control.drivers.resumption import Filename
from fem_control.drivers.single_step import SingleStep
from fem_control.errors import ProblemError
from fem_control.io.checkpoints import format1, identity
from fem_control.io.checkpoints.arrays import Record
from fem_control.io.checkpoints.changes import Changes
from fem_control.io.checkpoints.file import Checkpoint, Progress
from fem_control.io.checkpoints.values import RTOL
from fem_control.problem.aliases import Datum
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.snapshot import Snapshot, preserved
from fem_control.problem.time_derivative import Update
from fem_control.results.result import Row


class RunFile:
    """A run is known by its initial condition, by its problem at the end of the first step, and by its later data.

    Data that ``update`` sets from the time alone are set again on resuming, step by step, and compared. The others,
    which the program sets itself or ``update`` makes from the state, are *kept* in the file.

    :arg settings: the scheme, the lookahead and a list of steps, by the words for a refusal.
    """

    def __init__(
        self,
        path: Filename,
        problem: ControlProblem,
        step: SingleStep,
        t: Datum,
        dt: Datum | float,
        update: Update | None,
        quantities: Mapping[str, ufl.Form],
        settings: Mapping[str, object],
        simulate: bool,
    ) -> None:
        self._comm = problem.mesh.comm
        self._t = t
        self._dt = dt
        self._update = update
        self._start = float(t)
        self._first_dt = float(dt)
        self._forms = quantities

        run = {"the kind of run": "time steps", "the start time": self._start, "the time step": self._first_dt}
        data = named_unknowns(problem, simulate)
        self._unknowns = list(data.values())
        terms = {**run, **settings, **identity.terms(problem, not simulate)}
        terms["the initial condition"] = list(step.old.items())
        with self._after_a_step():
            self._identity = identity.Identity(terms, data, self._start, self._first_dt)
            own = {name: self._identity.term(form) for name, form in quantities.items()}
        self._quantities = {name: term.outline() for name, term in own.items()}

        followed = {name: term for name, term in self._identity.terms.items() if name != "the initial condition"}
        followed |= {f"the quantity {name!r}": term for name, term in own.items()}
        if isinstance(dt, Constant | Function):
            followed["the time step"] = self._identity.term(dt)
        self._changes = Changes(self._identity, followed, [t], self._comm)
        self._kept: set[str] = set()
        self._update_sets_dt = False
        self._at_first = {key: Snapshot([datum]) for key, datum in self._changes.data.items()} if update else {}
        self._first_unknowns = Snapshot(self._unknowns)

        state = [datum for datum in {problem.state: (), **problem.aliases(problem.state)} if datum in step.old]
        for i, datum in enumerate(step.old):
            if datum in step.older:
                data[f"older{i}"] = step.older[datum]
            if not any(datum is other for other in (t, *state)):
                data[f"old{i}"] = step.old[datum]
        self._data = [t, *data.values(), *self._changes.data.values()]
        self._starting = {"the start time": [t], "the initial condition": state}
        self._initial = self._snapshots()
        self._untouched = self._initial  # as the constructor has left them, until the first step

        def probe() -> Record:
            with self._after_a_step():
                found = format1.describe(step.problem, not simulate)
            names = {"the equation": "the equation or its initial condition"}
            renamed = {names.get(name, name): value for name, value in found.items()}
            return run | {"the scheme": settings["the scheme"]} | renamed

        self.file = Checkpoint(path, problem.mesh, self._identity, data, probe)

    def _snapshots(self) -> dict[str, Snapshot]:
        return {name: Snapshot(data) for name, data in self._starting.items()}

    def _set_time(self, time: float) -> None:
        self._t.assign(time)
        if self._update is not None:
            self._update(time)

    @contextmanager
    def _after_a_step(self) -> Iterator[None]:
        self._set_time(self._start + self._first_dt)
        try:
            yield
        finally:
            self._set_time(self._start)

    @stop_annotating()
    def read(self) -> Progress | None:
        """Load the run and return its progress, if there is a file. A refusal leaves all as it was."""
        before = Snapshot(self._data)
        try:
            with self.file.held():
                progress = self.file.read(self._replay)
            if progress is not None:
                self._t.assign(progress.get("time", progress["steps"][-1]["time"]))
                self._check_update(progress)
                self._check_quantities(progress)
        except ProblemError:
            before.restore(self._comm)
            raise
        self._changes.changed()
        self._untouched = self._snapshots()
        if progress is not None and "dt" not in progress and not self._update_sets_dt:
            self._infer_dt(progress)
        return progress

    def _replay(self, progress: Progress) -> None:
        """Before the file's values are loaded, pass through its times."""
        self._check_forms(progress.get("quantities", {}))
        changes = self._changes
        stored = progress.get("changes", {})
        for key, name in changes.own(progress.get("kept", {})).items():
            self._kept.add(key)
            self.file.keep(f"data of {key}", changes.data[key], stored_as=name)
        for n, step in enumerate(progress["steps"]):
            self._set_time(step["time"])
            self._update_sets_dt |= float(self._dt) != self._first_dt
            changes.note(n, self._kept)
        difference = changes.first_difference(stored)
        if difference is not None:
            n, key = difference
            raise other_data(self.file, [key], progress["steps"][n]["time"])
        changes.take(stored)

    def _infer_dt(self, progress: Progress) -> None:
        """Formats 1 and 2 do not hold it. A single shorter step is taken for the end of a ``run``."""
        dt = self._first_dt
        for before, length in pairwise(step["dt"] for step in progress["steps"]):
            if length == before or length > dt:
                dt = length
        if isinstance(self._dt, Constant | Function):
            self._dt.assign(dt)
        else:
            progress["dt"] = dt

    def _check_update(self, progress: Progress) -> None:
        """It may read what the file does not hold, such as a variable that a callback has changed."""
        changes = self._changes
        stored = changes.own(progress.get("updated", {}))
        with preserved(self._data, self._comm):
            self._set_time(float(self._t))
            keys = [key for key, sums in stored.items() if not changes.same(key, changes.sums(key), sums)]
        if keys:
            raise other_data(self.file, keys, float(self._t))

    def _check_forms(self, stored: Record) -> None:
        for name, outline in self._quantities.items():
            if name in stored and not self._identity.same_outline(stored[name], outline):
                raise self._other_quantity(name)

    def _check_quantities(self, progress: Progress) -> None:
        """Those from formats 1 and 2 are known only by their last values."""
        steps = progress["steps"]
        known = progress.get("quantities", {})
        for name, form in self._forms.items():
            lacks_form = name not in known and any(name in step["quantities"] for step in steps)
            if lacks_form and not _has_value(form, steps[-1]["quantities"].get(name)):
                raise self._other_quantity(name)
        self._quantities = known | self._quantities

    def _other_quantity(self, name: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.file.name}' has another quantity of the name {name!r}. It is left untouched. "
            "Give the new quantity a name of its own."
        )

    def check_start(self) -> None:
        """A program that sets its start after it has made the stepper would overwrite what that resumes from."""
        for name, snapshot in self._untouched.items():
            if snapshot.holds(self._comm):
                continue
            # From format 3 on the run that wrote the file has passed this check, so another change is meant.
            if (self.file.version or 0) < 3 or self._initial[name].holds(self._comm):
                raise ProblemError(f"With a checkpoint, set {name} before you make the TimeStepper.")
        self._untouched = {}

    def before_step(self) -> None:
        self._keep(self._changes.changed())

    def _keep(self, keys: list[str]) -> None:
        for key in keys:
            self._kept.add(key)
            self.file.keep(f"data of {key}", self._changes.data[key])

    @stop_annotating()
    def after_step(self, number: int) -> None:
        """Note the step's data, and keep those that ``update`` will not give again from the run's start."""
        changes = self._changes
        changes.note(number, self._kept)
        if self._update is None:
            return
        with preserved(self._data, self._comm):
            for snapshot in (self._first_unknowns, *(self._at_first[key] for key in sorted(self._kept))):
                snapshot.restore(self._comm)
            self._set_time(float(self._t))
            self._keep(changes.changed())
        changes.changed()

    @stop_annotating()
    def write(self, steps: list[Row], last: Row, dt: Lengths, since: float | None) -> None:
        """If ``dt`` is a list, it has the steps ``since`` a time."""
        self.before_step()  # a callback may have changed data
        changes = self._changes
        lengths = dt if isinstance(dt, Sequence) else float(dt)
        updated = {}
        if self._update is not None:
            with preserved(self._data, self._comm):
                self._set_time(float(self._t))
                updated = {key: changes.sums(key) for key in changes.data}
        self.file.write(
            {
                "steps": steps,
                "last": last,
                "time": float(self._t),
                "dt": None if dt is self._dt and isinstance(dt, Datum) else lengths,  # it is among the data
                "dt since": since,
                "quantities": self._quantities,
                "changes": {key: log for key, log in changes.log.items() if key not in self._kept},
                "kept": {key: f"data of {key}" for key in sorted(self._kept)},
                "updated": updated,
            }
        )


def _has_value(form: ufl.Form, value: float | None) -> bool:
    if value is None:
        return False
    error = abs(float(assemble(form)) - value)
    if error <= RTOL * abs(value):
        return True
    terms = ufl.Form([integral.reconstruct(abs(integral.integrand())) for integral in form.integrals()])
    return error <= RTOL * float(assemble(terms))  # its terms may cancel
