from fem_control.cases.common import Case

CASES: dict[str, Case] = {}
