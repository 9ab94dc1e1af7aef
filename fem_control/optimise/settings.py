"""The options of our nonlinear solvers, read once."""

from __future__ import annotations

from dataclasses import dataclass

from fem_control.kkt.protocols import Traits
from fem_control.linalg.options import Options, at_least, choice, is_set, real

MERITS = ("augmented_lagrangian", "l1", "residual", "none")
PENALTY = 10.0  # the first ρ of the augmented Lagrangian
NONMONOTONE = 5  # steps


@dataclass(frozen=True)
class Settings:
    """
    ``-snes_path auto|full|feasible``: ``auto`` starts in the full space, unless a control multiplies the state, J
    holds a total variation, or the problem has more than bounds on its controls.
    ``-snes_steps kkt|auto|cg``: what finds a step of the feasible path. ``auto`` is CG for as long as that is quick.
    ``-snes_merit augmented_lagrangian|l1|residual|none``, and ``-snes_penalty``, the first ρ (10).
    ``-snes_nonmonotone <n>``: the steps that may pass before the merit function has fallen (5).
    ``-snes_correction <bool>``: the second-order correction (true).
    ``-snes_fallback <bool>``: leave the full space where its line search fails (true).
    ``-snes_saddle auto|leave|keep|ignore``: ``auto`` looks for negative curvature at the end, unless a coarser level
    has clearly found none, and follows it. ``leave`` takes no coarser level's word. ``keep`` stays at a saddle, and
    looks only where that is cheap or a step has met negative curvature.
    ``-snes_forcing fixed|adaptive|eisenstat_walker``: the Krylov tolerance. ``adaptive`` is ``-ksp_rtol``, relaxed
    where that would be more accurate than ``-snes_rtol`` needs.
    ``-snes_forcing at_once``: ``-ksp_rtol`` itself in the first step, and then ``adaptive``.
    ``-snes_reuse <bool>``: keep the Jacobian and its preconditioner for a last, small step (true).
    ``-snes_reuse_ratio <r>``: keep them also after any full step that leaves less than r of the residual, or r/2
    if it was taken with a kept Jacobian (0).
    ``-snes_patience <n>``: fail after n steps in a row of the feasible path that gain little, and as soon as restarted
    GMRES is too slow to end in time (0, for never). ``"auto"`` sets it where another method is waiting.
    """

    path: str
    steps: str
    merit: str
    minimising: bool  # the merit function knows a minimum from a maximum
    penalty: float
    nonmonotone: int
    correction: bool
    fallback: bool
    saddle: str
    forcing: str
    reuse: bool
    reuse_ratio: float
    patience: int

    @classmethod
    def read(cls, options: Options, traits: Traits) -> Settings:
        merit = choice(options, "snes_merit", MERITS, "augmented_lagrangian")
        if not traits.exact and merit != "none":
            merit = "residual"
        minimising = merit not in ("residual", "none")
        simulating = not traits.optimising and merit != "none"
        fallback = is_set(options.get("snes_fallback")) and (minimising or simulating)
        path = choice(options, "snes_path", ("auto", "full", "feasible"), "auto")
        feasible = traits.needs_barrier or path == "feasible" or (path == "auto" and traits.fitting and fallback)
        return cls(
            path="feasible" if feasible and traits.optimising else "full",
            steps=choice(options, "snes_steps", ("kkt", "auto", "cg"), "kkt"),
            merit=merit,
            minimising=minimising,
            penalty=real(options, "snes_penalty", 0.0 if merit == "l1" else PENALTY),
            nonmonotone=at_least(options, "snes_nonmonotone", 0, NONMONOTONE),
            correction=is_set(options.get("snes_correction")) and minimising,
            fallback=fallback,
            saddle=choice(options, "snes_saddle", ("auto", "leave", "keep", "ignore"), "auto"),
            forcing=choice(options, "snes_forcing", ("fixed", "adaptive", "at_once", "eisenstat_walker"), "adaptive"),
            reuse=is_set(options.get("snes_reuse")) and not traits.bounded,
            reuse_ratio=real(options, "snes_reuse_ratio", 0.0),
            patience=at_least(options, "snes_patience", 0, 0),
        )
