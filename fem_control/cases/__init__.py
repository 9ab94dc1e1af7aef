"""The papers' problems, written through the public interface, for the command line."""
from fem_control.cases import flows, poisson
from fem_control.cases.common import Case

CASES: dict[str, Case] = {**poisson.CASES, **flows.CASES}
