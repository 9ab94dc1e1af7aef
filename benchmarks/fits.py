"""The permeability and diffuser demos beside pyadjoint, to the same objective: python fits.py NAME REFINEMENTS

The fit's peer is TAO's quasi-Newton or Newton-Krylov method in the H¹ inner product, whichever is asked for. The
diffuser's is L-BFGS-B, since no optimiser that comes with Firedrake takes bounds and a constraint at this size. It is
given the volume's optimal multiplier, so it has only an augmented Lagrangian to minimise, once.
"""

import argparse
import sys
import time
from pathlib import Path

from firedrake import NonlinearVariationalProblem, NonlinearVariationalSolver, assemble, replace
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import MinimizationProblem, TAOSolver, Tape, minimize, set_working_tape

import fem_control as fc

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from diffuser import diffuser  # noqa: E402
from permeability import inversion  # noqa: E402

SAME = 1e-3  # a relative excess in the objective that counts as none
LU = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Done(Exception):
    pass


def peer(problem, optimum, tao_type, patience):
    """CPU seconds, evaluations and the least objective, until that is ours or the patience has run out."""
    values = []
    start = time.process_time()

    def watch(value, control):
        values.append(scale * value)
        if values[-1] <= (1 + SAME) * optimum.objective or time.process_time() - start > patience:
            raise Done

    set_working_tape(Tape())
    continue_annotation()
    equation = NonlinearVariationalProblem(problem.F, problem.state, problem.bcs)
    NonlinearVariationalSolver(equation, solver_parameters=LU).solve()
    # pyadjoint has no Hessian of a form that holds an interpolation.
    J = assemble(replace(problem.J, {each: assemble(each) for each in problem.J.base_form_operators()}))
    for form, price in zip(problem.inequalities, optimum.inequality_multipliers, strict=True):
        excess = assemble(form)
        J += price * excess + 5 * price * excess**2
    scale = float(J)  # or the first step of a quasi-Newton method overflows exp(m)
    control = Control(problem.control, riesz_map="l2" if problem.inequalities else "H1")
    functional = ReducedFunctional(J / scale, control, eval_cb_post=watch)
    pause_annotation()
    try:
        if problem.inequalities:
            minimize(functional, bounds=(0.0, 1.0), options={"maxiter": 10**6, "gtol": 0, "ftol": 0})
        else:
            options = {
                "tao_type": tao_type,
                "tao_gatol": 0,
                "tao_grtol": 0,
                "tao_max_it": 10**6,
                "tao_max_funcs": 10**6,
            }
            TAOSolver(MinimizationProblem(functional), options).solve()
    except Exception as error:
        if not isinstance(error, Done) and not isinstance(error.__cause__, Done):
            print(f"pyadjoint stopped: {type(error.__cause__ or error).__name__}")
    return time.process_time() - start, len(values), min(values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["permeability", "diffuser"])
    parser.add_argument("refinements", type=int)
    parser.add_argument("--tao", default="lmvm", choices=["lmvm", "nls"])
    parser.add_argument("--patience", type=float, default=20, help="as a multiple of our time")
    arguments = parser.parse_args()
    build = {"permeability": inversion, "diffuser": diffuser}[arguments.name]
    peer(build(0), fc.solve(build(0), verbose=False), arguments.tao, 1)  # both compile their forms
    problem = build(arguments.refinements)
    start = time.process_time()
    result = fc.solve(problem, verbose=False)
    ours = time.process_time() - start
    theirs, count, least = peer(build(arguments.refinements), result, arguments.tao, arguments.patience * ours)
    print(f"ours: {ours:.1f} s, {result.newton_iterations} steps, J = {result.objective:.6g}")
    print(f"pyadjoint: {theirs:.1f} s, {count} evaluations, J = {least:.6g}; ratio {theirs / ours:.1f}")
