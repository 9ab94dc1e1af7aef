"""The SNES of one mesh."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.system import System
from fem_control.levels.coarsening import CoarseModel
from fem_control.levels.interpolation import KINDS, transfers
from fem_control.linalg import factorisation
from fem_control.linalg.options import choice, is_set
from fem_control.linalg.parallel import anywhere
from fem_control.optimise.point import Metric, Point
from fem_control.preconditioners.coarse_lu import offer
from fem_control.solver.progress import Progress


class Level:
    """A system with its solver. ``coarser`` serves it as first guess and, under ``-pc_type mg``, as coarse space."""

    def __init__(self, system: System, options: OptionsManager, number: int) -> None:
        self.system, self.options, self.number = system, options, number
        self.coarser: Level | None = None
        self.snes: PETSc.SNES = None
        self.krylov: list[int] = []
        self.used: set[str] = set()
        self._inserted = False
        self.solution: dict[Field, np.ndarray] | None = None
        self.progress: Progress
        self.metric: Metric
        self.minimum: bool | None = None
        self.rough = 0.0  # a relative error that will do, if it is larger than the SNES's own
        self._matrices: list[Any] = []
        self._fresh: np.ndarray | None = None
        self._coarse_is_current = self._converging = False

    def get(self, name: str, default: Any = None) -> Any:
        self.used.add(name)
        return self.options.parameters.get(name, default)

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put this level's options in PETSc's database for a while, and note those that are used."""
        if self._inserted:
            yield
            return
        with self.options.inserted_options():
            self._inserted = True
            try:
                yield
            finally:
                self._inserted, database = False, PETSc.Options()
                self.used |= {
                    key for key in self.options.parameters if database.used(self.options.options_prefix + key)
                }

    def prepare(self) -> None:
        """Number the unknowns. The rows are paired unless the solver needs the symmetric matrix."""
        symmetric = self.get("pc_type") == "cholesky" or self.get("ksp_type") in ("minres", "symmlq")
        with self.inserted():
            rows = choice(
                PETSc.Options(self.options.options_prefix),
                "kkt_rows",
                ("paired", "symmetric"),
                "symmetric" if symmetric else "paired",
            )
        self.system.arrange(paired=rows == "paired")

    def below(self) -> list[Level]:
        """The coarser levels, coarsest first."""
        return [] if self.coarser is None else [*self.coarser.below(), self.coarser]

    def transfers(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        assert self.coarser is not None
        with self.inserted():
            kind = choice(PETSc.Options(self.options.options_prefix), "multilevel_interpolation", KINDS, "extended")
        return transfers(self.coarser.system, self.system, kind)

    def take_guess(self, change_from: dict[Field, np.ndarray] | None) -> None:
        """Interpolate the coarser level's solution; or, to keep this level's detail, only how that has changed."""
        assert self.coarser is not None and self.coarser.solution is not None
        model, coarse, numbering = self.coarser.system.model, self.coarser.system, self.system.numbering
        assert isinstance(model, CoarseModel)
        values, base = self.coarser.solution, {}
        if change_from is not None and self.solution is not None:
            values, base = {field: values[field] - change_from[field] for field in values}, self.solution
        z = numbering.gather(
            {
                field: model.transfer.prolong(field.space, values[model.of[field]])
                for field in self.system.model.fields
                if field.primal
            }
        )
        if self.system.optimising:
            x, y = self.transfers()[0].createVecs()
            x.array[:] = coarse.numbering.gather(values)
            self.transfers()[0].mult(x, y)
            z = np.where(numbering.role <= Role.CONTROL, z, y.array_r)
        self.system.load(z + numbering.gather(base) if base else z)
        self._coarse_is_current = True

    def follow(self) -> None:
        """Linearise the coarser levels at this level's iterate."""
        for level in reversed(self.below()):
            model, system = level.system.model, level.system
            assert isinstance(model, CoarseModel)
            model.inject()
            system.load(system.numbering.gather())
            system.linearise()

    def _uses_coarse_operators(self) -> bool:
        return self.get("pc_type") == "mg" or is_set(self.get("multilevel_operators", False))

    def _restrict_coarser(self) -> None:
        finer = self.system
        for level in reversed(self.below()):
            model, system, numbering = level.system.model, level.system, finer.numbering
            assert isinstance(model, CoarseModel) and finer.active is not None
            held = {
                model.of[f]: model.transfer.inject_mask(f.space, np.append(finer.active, False)[numbering.index[f]])
                for f in finer.model.having(Role.CONTROL)
            }
            shift = (
                None
                if finer.shift is None
                else system.numbering.gather(
                    {
                        model.of[f]: model.transfer.restrict(f.space, np.append(finer.shift, 0)[numbering.index[f]])
                        for f in finer.model.having(Role.CONTROL)
                    }
                )
            )
            system.restrict(system.numbering.gather(held) > 0, shift)
            finer = system

    def _create(self) -> None:
        system, level = self.system, weakref.proxy(self)

        def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            system.load(x.array_r)
            f.array[:] = system.gradient()[system.numbering.row]

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
            level._linearise(x.array_r)
            if J != P:  # PETSc's finite differences
                J.assemble()

        snes = self.snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(self.options.options_prefix)
        snes.setAttr("level", level)
        matrix = system.linearise()
        self._fresh = system.numbering.gather()
        snes.setFunction(residual, system.numbering.vector())
        snes.setJacobian(jacobian, matrix, matrix)
        snes.ksp.setOperators(matrix)
        pc = snes.ksp.pc
        if self._uses_coarse_operators() and not self._coarse_is_current:
            self.follow()
        if self.get("pc_type") == "mg":
            pc.setType("mg")
            pc.setMGLevels(len(self.below()) + 1)
            for i, each in enumerate([*self.below(), self]):
                pc.getMGSmoother(i).setOperators(each.system.matrix)
                if i:
                    pc.setMGInterpolation(i, each.transfers()[0])
                    pc.setMGRestriction(i, each.transfers()[1])
        elif self.get("pc_type") == "fieldsplit":
            pc.setType("fieldsplit")
            splits = {"state": [Role.STATE], "control": [Role.CONTROL], "adjoint": [Role.ADJOINT, Role.CONSTRAINT]}
            pc.setFieldSplitIS(*_splits(system, splits if system.optimising else {"state": [Role.STATE]}, self.get))
        snes.setFromOptions()
        if pc.getType() == "lu":
            offer(system, snes.ksp)
        if snes.getType() != "python":
            snes.setMonitor(lambda snes, iteration, norm: level._monitor(iteration))

    def _linearise(self, z: np.ndarray) -> None:
        fresh, self._fresh = self._fresh, None
        if fresh is not None and not anywhere(not np.array_equal(fresh, z), self.system.comm):
            return
        self.system.load(z)
        self.system.linearise()
        # The coarse optimum is a good place to linearise the coarse levels, while Newton converges at once.
        if self._uses_coarse_operators() and not (
            self._coarse_is_current and (len(self.krylov) < 2 or self._converging)
        ):
            self.follow()

    def solve_linear(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.snes.ksp
        if self._uses_coarse_operators() and self.system.active is not None:
            self._restrict_coarser()
        if anywhere(not factorisation.set_up(ksp), self.system.comm):
            ksp.setIterationNumber(0)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
        else:
            ksp.solve(b, x)
        self.krylov.append(ksp.getIterationNumber() + ksp.getInitialGuessKnoll())  # that guess costs an iteration

    def _monitor(self, iteration: int) -> None:
        """Keep the history for one of PETSc's own nonlinear solvers."""
        z = self.snes.getSolution().array_r
        self.system.load(z)
        self.krylov += [self.snes.ksp.getIterationNumber()] * (iteration - len(self.krylov))
        point = self.metric.point(z, self.system.gradient(), self.system.objective())
        self.record(point, None, self.krylov[-1] if iteration else None, None, None)

    def record(
        self, point: Point, error: float | None, krylov: int | None, step: float | None, kind: str | None
    ) -> None:
        self._converging = error is not None and error < 5e-2
        if self.progress.on_row:
            self.system.load(point.z)
        self.progress.record(
            level=self.number,
            iteration=len(self.krylov),
            objective=point.objective,
            residual=point.residual,
            error=error,
            krylov=krylov,
            step=step,
            kind=kind,
        )

    def ready(self) -> PETSc.SNES:
        """The SNES, made anew if a level has a new matrix."""

        def matrices() -> list[Any]:
            return [level.system.merged for level in (*self.below(), self)]

        if self.snes is None or matrices() != self._matrices:
            with self.inserted():
                self._create()
            self._matrices = matrices()
        return self.snes

    def solve(self, progress: Progress) -> int:
        """Solve from the values in the fields, leave the last iterate there, and return PETSc's reason."""
        self.progress, self.krylov, self.metric, self.minimum = progress, [], Metric(self.system), None
        x = self.system.numbering.vector()
        x.array[:] = self.metric.clip(self.system.numbering.gather())
        self.system.load(x.array_r)
        self.ready()
        with self.inserted():
            try:
                self.snes.solve(None, x)
            finally:
                self._coarse_is_current, self._fresh = False, None
        self.system.load(x.array_r)
        x.destroy()
        reason = int(self.snes.getConvergedReason())
        if reason > 0:
            self.solution = {field: field.values.copy() for field in self.system.model.fields}
        return reason


def _splits(system: System, roles: dict[str, list[Role]], get: Any) -> list[tuple[str, PETSc.IS]]:
    """The named splits, or unions of them where ``pc_fieldsplit_<i>_fields`` asks for those."""
    names = list(roles)
    groups: dict[str, list[Role]] = {}
    while (fields := get(f"pc_fieldsplit_{len(groups)}_fields")) is not None:
        members = [name if name in roles else names[int(name)] for name in str(fields).replace(" ", "").split(",")]
        groups[members[0] if len(members) == 1 else str(len(groups))] = [r for name in members for r in roles[name]]
    return [
        (name, system.numbering.columns(system.numbering.where(*group))) for name, group in (groups or roles).items()
    ]
