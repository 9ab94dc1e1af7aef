"""The PETSc options of the methods for a steady problem, and those that a problem's traits change."""

from __future__ import annotations

from fem_control.kkt.protocols import Traits
from fem_control.levels.interpolation import KINDS
from fem_control.linalg.factorisation import LU
from fem_control.linalg.options import Options, Parameters, choice, prefixed, under
from fem_control.methods import linear_quadratic

MANY_STEPS = 500  # of Newton's method: a design is not convex, and a barrier or an active set moves slowly

NEWTON: dict[str, object] = {
    "snes_type": "python",
    "snes_python_type": "fem_control.LagrangeNewton",
    "snes_rtol": 1e-8,
    "snes_max_it": 100,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-6,
}


def python_pc(name: str) -> dict[str, object]:
    return {"pc_type": "python", "pc_python_type": f"fem_control.{name}"}


FEASIBLE = {"snes_path": "feasible", "snes_steps": "auto", "ksp_max_it": 10, "multilevel_sequencing": True}
METHODS: dict[str, dict[str, object]] = {
    "direct": NEWTON | LU | {"ksp_max_it": 10},
    "feasible": NEWTON | LU | FEASIBLE,
    "schwarz": NEWTON | python_pc("Schwarz") | {"ksp_gmres_restart": 200, "ksp_max_it": 5000},
    "multilevel": NEWTON
    | {
        "multilevel_sequencing": True,
        "ksp_rtol": 1e-5,
        "ksp_gmres_restart": 90,
        "ksp_max_it": 200,
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        **prefixed("mg_levels_", python_pc("PointBlockILU")),
        "mg_coarse_ksp_type": "preonly",
        **prefixed("mg_coarse_", LU),
    },
    "schur": NEWTON
    | python_pc("Schur")
    | {
        "multilevel_sequencing": True,
        "multilevel_operators": True,
        "snes_steps": "cg",  # on the feasible path, CG on the Schur complement itself knows of the barrier
        "ksp_rtol": 1e-4,
        "ksp_knoll": True,  # leaves a residual in the control rows alone, which spares two of the four solves
        "ksp_divtol": 1e30,  # that residual may be large
        "ksp_gmres_restart": 100,
        "ksp_max_it": 500,
    },
    "reduced": NEWTON
    | {"snes_python_type": "fem_control.ReducedSQP", "snes_max_it": 1000, "ksp_type": "preonly", "pc_type": "none"}
    | {"snes_steps": "cg"},  # for the way down from a saddle
    **{name: NEWTON | parameters for name, parameters in linear_quadratic.METHODS.items()},
}
ALGEBRAIC = python_pc("preconditioners.algebraic.AlgebraicMultigrid")


def interpolation_kind(options: Options) -> str:
    return choice(options, "multilevel_interpolation", KINDS, "extended")


def _without_lu(parameters: Parameters, prefix: str) -> dict[str, object]:
    return {key: value for key, value in parameters.items() if key not in prefixed(prefix, LU)}


def merge(method: str, given: Parameters, traits: Traits) -> dict[str, object]:
    """A method's options under the user's, without those that only made sense with one that the user replaced."""
    parameters = dict(METHODS[method])
    if not traits.optimising:
        parameters["snes_python_type"] = NEWTON["snes_python_type"]
    if method == "feasible" or traits.fitting or traits.needs_barrier:
        parameters["snes_max_it"] = MANY_STEPS
    if method == "multilevel":
        parameters = _multilevel(parameters, given, traits)
    if method == "multilevel" and given.get("multilevel_coarsening") == "algebraic":
        given = {key: value for key, value in given.items() if (key, value) != ("pc_type", "mg")}
    for prefix in ("", "mg_coarse_"):
        if parameters.get(prefix + "pc_type") != "lu":
            continue
        if given.get(prefix + "pc_type", "lu") in ("lu", "cholesky"):
            parameters |= prefixed(prefix, traits.lu(whole=True))
        else:
            parameters = _without_lu(parameters, prefix)
            if not prefix:  # the user's preconditioner may need many iterations
                parameters |= {"ksp_max_it": 5000, "ksp_gmres_restart": 200}
    if "snes_type" not in given and any(key.startswith(("snes_linesearch", "snes_ksp_ew")) for key in given):
        parameters["snes_type"] = "newtonls"
    return parameters | dict(given)


def _multilevel(parameters: dict[str, object], given: Parameters, traits: Traits) -> dict[str, object]:
    """The smoother, the coarse solver and the Krylov method that suit a problem."""
    if not traits.one_element:
        parameters["mg_levels_pc_python_type"] = "fem_control.Schwarz"  # ILU is unstable on under-resolved Taylor-Hood
    if traits.linear and not traits.bounded:
        parameters["ksp_rtol"] = parameters["snes_rtol"]  # one Newton step can do
    if given.get("pc_mg_galerkin", "none") != "none":  # PETSc's products have no nodes
        parameters["mg_levels_pc_type"] = "asm"
    # The levels share one coarse LU, unless the user has options for PETSc's own.
    if not under("mg_coarse_", given) and "pc_mg_galerkin" not in given:
        parameters = _without_lu(parameters, "mg_coarse_")
        parameters |= prefixed("mg_coarse_", python_pc("preconditioners.coarse_lu.CoarseLU"))
    # A barrier's rows differ in scale by 1e12, so the plain residual says little of the error. GMRES measures the
    # preconditioned one. It needs a cycle that is a linear operator, which a user's own may not be.
    own_cycle = "pc_type" in given or any("ksp_" in key for key in under("mg_", given))
    if traits.bounded and not own_cycle:
        parameters["ksp_type"] = "gmres"
    if given.get("multilevel_coarsening") == "algebraic":
        parameters = {key: value for key, value in parameters.items() if not key.startswith("mg_")} | ALGEBRAIC
        if traits.bounded:  # with no coarser mesh to find the active set, that takes many solves
            parameters["snes_max_it"] = MANY_STEPS
    return parameters
