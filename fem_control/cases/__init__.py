"""The papers' problems, written through the public interface, for the command line."""

from fem_control.cases import convection, flows, poisson, three_dimensional, unsteady
from fem_control.cases.common import Case

CASES: dict[str, Case] = {
    **poisson.CASES,
    **flows.CASES,
    **convection.CASES,
    **three_dimensional.CASES,
    **unsteady.CASES,
}
