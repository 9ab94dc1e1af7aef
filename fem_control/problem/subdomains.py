"""Integrals over marked parts of the mesh.

The form compiler adds each integral over the whole mesh to those over each marker. Where two markers overlap it so
counts twice, and where the sum cancels, the marker is forgotten.
"""

from __future__ import annotations

import numpy as np
import ufl

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere
from fem_control.problem.aliases import Mesh


def markers(integral: ufl.Integral) -> tuple[int, ...]:
    """Empty for an integral over the whole mesh."""
    marker = integral.subdomain_id()
    if marker == "everywhere":
        return ()
    return marker if isinstance(marker, tuple) else (marker,)


def kind(integral: ufl.Integral) -> tuple[Mesh, str]:
    """Its mesh, and whether it is over cells, exterior facets or interior ones."""
    return integral.ufl_domain(), integral.integral_type()


def apart(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to this one, none of which has one kind of integral both with and without a marker."""
    whole = {kind(i) for i in form.integrals() if not markers(i)}
    marked = [i for i in form.integrals() if markers(i) and kind(i) in whole]
    if not marked:
        return [form]
    others = [i for i in form.integrals() if not markers(i) or kind(i) not in whole]
    return [ufl.Form(others), ufl.Form(marked)]


def check_overlap(name: str, form: ufl.Form) -> None:
    """Refuse a form that Firedrake assembles to something else than it says."""
    for mesh, integral_type in dict.fromkeys(kind(i) for i in form.integrals() if not markers(i)):
        alike = [i for i in form.integrals() if kind(i) == (mesh, integral_type)]
        used = sorted({marker for integral in alike for marker in markers(integral)})
        if len(used) < 2:
            continue
        members = np.concatenate([mesh.measure_set(integral_type, marker).indices for marker in used])
        if anywhere(len(np.unique(members)) < len(members), mesh.comm):
            raise ProblemError(
                f"{name} has {integral_type} integrals over the markers {', '.join(map(str, used))}, which overlap, "
                "and one without a marker. Firedrake counts that one twice in the overlap. Give it markers too, or "
                "replace a marker by an indicator function."
            )
