"""Closing a ring of steps: the flux s that enters its start must be the one that leaves its end.

A pass with no inflow leaves a flux g, and a pass with no load turns s into Φs. So (I - Φ) s = g. GMRES solves that in a
few passes if the ring forgets its start within some periods. Otherwise it is preconditioned by ever more ``Harmonics``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_control.blocks.harmonics import Harmonics
from fem_control.blocks.solvers import BlockSolvers
from fem_control.blocks.substitution import Substitution
from fem_control.kkt.horizon.jacobian import Shell
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.parallel import total

# So many harmonics, and so many iterations of GMRES before it gets more. The last count stands for all.
STAGES = ((0, 8), (1, 20), (4, 20), (2**31, 400))
EXACT = 1e-12  # the relative error of the flux
TRIAL = 1e-8  # the same in a solve that only shows whether the ring is regular
CLOSED = 1e-2  # of g: a ring with a larger gap left is singular, and its flux so large that g is lost in rounding
FAINT = 1e-4  # of the largest field: the size of one that may be zero but for the others' rounding errors


class Ring:
    """For the state operator, whose blocks these ``solvers`` have. The methods are collective over an ensemble."""

    def __init__(self, solvers: BlockSolvers) -> None:
        self.blocks = solvers.blocks
        self.layout = self.blocks.jacobian.layout
        self.harmonics = Harmonics(solvers, 0)
        chains = self.layout.chains
        self._is_first = not chains.shares_steps or chains.members.rank == 0
        self._stage = 0

    def is_regular(self, way: Substitution) -> bool:
        """Whether it can be closed for a smooth flux. That also finds how many harmonics it needs."""
        self._stage = max(self._stage, 1)
        self._take_harmonics()
        flux = np.random.default_rng(self.layout.step.comm.rank).uniform(0, 1, way.flux_shape)
        return self.close(way, None, flux, TRIAL)

    def _take_harmonics(self) -> None:
        self.harmonics.count = STAGES[self._stage][0]
        self.harmonics.forget()

    def close(self, way: Substitution, x: np.ndarray | None, outflow: np.ndarray, rtol: float = EXACT) -> bool:
        """Add to the solution ``x`` of a pass with no inflow what makes it periodic. Return whether that worked."""
        size = self._norm(outflow)
        if not 0 < size < np.inf:
            return size == 0
        flux = self._gmres(way, outflow, rtol)
        while flux is None and self._stage < len(STAGES) - 1:
            self._stage += 1
            self._take_harmonics()
            flux = self._gmres(way, outflow, rtol)
        if flux is None:
            return False
        gap = flux - self._passed(way, flux, x) - outflow
        return self._norm(gap) <= CLOSED * size or self._norm(gap) <= rtol * self._norm(flux) <= CLOSED * size

    def close_roughly(self, way: Substitution, x: np.ndarray, outflow: np.ndarray) -> None:
        """The same by the harmonics alone, which is linear in ``outflow``."""
        self._passed(way, self._preconditioned(way, outflow), x)

    def _norm(self, flux: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return total(flux**2 * self._is_first, self.layout.comm) ** 0.5

    def _passed(self, way: Substitution, flux: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Φs."""
        return way.in_turn(partial(way.run, x, None), flux)

    def _preconditioned(self, way: Substitution, gap: np.ndarray) -> np.ndarray:
        """About (I - Φ)⁻¹ times a gap: itself, and what it causes at the end of the periodic solution."""
        if not self.harmonics.count:
            return gap
        depth = way.links.depth
        first = range(depth)
        last = range(-depth, 0)
        if way.backwards:
            solution = self.harmonics.solve(-gap, last, first, transpose=True)
            return gap + self._of_the_first(way, partial(way.outflow_of, solution))
        loads = self._of_the_first(way, partial(way.loads_of, gap))
        return gap + self.harmonics.solve(-loads, first, last)

    def _of_the_first(self, way: Substitution, work: Callable[[], np.ndarray]) -> np.ndarray:
        """What the member with the first steps finds, on all."""
        flux = work() if self._is_first else np.empty(way.flux_shape)
        way.members.Bcast(flux)
        return flux

    def _units(self, way: Substitution, flux: np.ndarray) -> np.ndarray:
        """For each of a block's unknowns, the size of its field in a flux."""
        numbering = self.blocks.numbering
        group = numbering.group[self.blocks.entries]
        squares = np.bincount(group, (flux**2).sum(axis=(0, 1)), len(numbering.fields))
        sizes = np.sqrt(self.layout.comm.allreduce(squares))
        return np.maximum(sizes, FAINT * sizes.max() or 1.0)[group]

    def _gmres(self, way: Substitution, outflow: np.ndarray, rtol: float) -> np.ndarray | None:
        """The first member holds its vectors."""
        rhs = self._preconditioned(way, outflow)
        units = self._units(way, rhs)

        def to_flux(values: np.ndarray) -> np.ndarray:
            return self._of_the_first(way, lambda: values.reshape(way.flux_shape) * units)

        def to_values(flux: np.ndarray) -> np.ndarray:
            return (flux / units).ravel()[: flux.size * self._is_first]

        def times(values: np.ndarray) -> np.ndarray:
            flux = to_flux(values)
            return to_values(self._preconditioned(way, flux - self._passed(way, flux)))

        values = to_values(rhs)
        matrix = Shell(times, times).matrix(len(values), len(values), self.layout.comm)
        limit = STAGES[self._stage][1]
        parameters = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": limit,
            "ksp_orthogonalization_cgs_refinement_type": "refine_always",
            "ksp_max_it": limit,
            "ksp_rtol": rtol,
            "ksp_atol": 0,
            "pc_type": "none",
        }
        ksp = create_ksp(matrix, parameters=parameters)
        x, b = matrix.createVecs()
        b.array[:] = values
        ksp.solve(b, x)
        flux = to_flux(x.array_r) if ksp.getConvergedReason() > 0 else None
        for made in (ksp, matrix, x, b):
            made.destroy()
        return flux
