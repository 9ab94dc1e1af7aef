"""How many of the scenarios are done."""

from __future__ import annotations

from collections.abc import Iterator

from fem_control import display
from fem_control.problem.scenarios import Scenarios

REPORTS = 10  # the most lines that one pass prints


def counted(study: Scenarios, verb: str, verbose: bool) -> Iterator[int]:
    """This member's scenarios. The first member reports on its own, so that none waits for another."""
    own = study.own
    speaks = verbose and study.mesh.comm.rank == 0 and own.start == 0
    whose = "" if len(own) == len(study) else f" on this member, and {len(study):,} in all"
    for done, k in enumerate(own, 1):
        yield k
        if speaks and done * REPORTS // len(own) > (done - 1) * REPORTS // len(own):
            display.say(f"{verb} {done:,} of {len(own):,} scenarios{whose}.", replace=done > 1)
