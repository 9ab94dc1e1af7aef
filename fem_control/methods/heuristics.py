"""Which method ``"auto"`` takes, and which meshes of a hierarchy serve as levels."""

from __future__ import annotations

import re

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Grad

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Role
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.levels.transfer import coarser_meshes
from fem_control.linalg.options import Parameters, is_set, python_class
from fem_control.methods import linear_quadratic
from fem_control.methods.tables import merge
from fem_control.optimise.newton import ReducedSQP
from fem_control.preconditioners.schur import Schur
from fem_control.problem import forms, marks, nodes
from fem_control.problem.aliases import Mesh

SMALL = 12_000  # unknowns: up to here nothing beats a factorisation
COSTLY = 50_000  # state unknowns: in space, from here on multigrid beats the state operator's factorisation
TOO_FINE = 8 * SMALL  # unknowns on the coarsest mesh: to factor them costs more than to make aggregates
# Unknowns from which algebraic levels win, by dimension and whether it is an optimisation: (nonlinear, linear).
WORTH_AGGREGATES = {
    (2, True): (SMALL, 100_000),
    (2, False): (50_000, 250_000),
    (3, True): (SMALL, 20_000),
    (3, False): (20_000, 30_000),
}
# In the plane, with n state unknowns, one LU of the KKT matrix costs about this many times √n Schur iterations.
BREAK_EVEN = 0.1
ROOMY = 500_000  # unknowns in the plane: up to here that LU takes a few GB
OF_ANOTHER_METHOD = re.compile("(pc_factor|mat|forward|schur|bfgs|matching)_|ksp_type|kkt_rows")
OF_MULTIGRID = re.compile("(pc_)?mg_|multilevel_(ratio|interpolation)")
ALGEBRAIC = "the mesh has no coarser levels, and at this size algebraic ones beat a factorisation"
NEEDING_LEVELS = ("multilevel_sequencing", "multilevel_operators")
OPTIONS = ("multilevel_coarsening", "multilevel_solves", "multilevel_ratio", *NEEDING_LEVELS)
COARSENINGS = ("auto", "geometric", "algebraic")


def size(system: SteadySystem) -> int:
    """Roughly, the number of unknowns."""
    states = sum(field.space.dim() for field in system.model.having(Role.STATE))
    return 2 * states if system.traits.optimising else states


def size_on(system: SteadySystem, mesh: Mesh) -> float:
    """The same on another mesh."""
    return size(system) / _cells(system.model.mesh) * _cells(mesh)


def coarser(system: SteadySystem) -> list[Mesh]:
    """The meshes below the system's, finest first."""
    return coarser_meshes(system.model.mesh, system.model.submeshes)


def levels(system: SteadySystem, parameters: Parameters) -> list[Mesh]:
    """The coarser meshes that the options ask for, finest first."""
    multigrid = parameters.get("pc_type") == "mg"
    meshes = coarser(system)
    asked = any(is_set(parameters.get(name, False)) for name in NEEDING_LEVELS)
    if not multigrid and not (asked and has_nodes(system)):
        return []
    if multigrid and not meshes:
        raise ProblemError(
            "Geometric multigrid needs the finest mesh of a MeshHierarchy. Build the spaces on "
            'fc.mesh_hierarchy(coarse_mesh, refinements)[-1], or use method="multilevel" with its own options.'
        )
    ratio = _whole(parameters, "multilevel_ratio", 2)
    if ratio < 2 or ratio & (ratio - 1):
        raise ProblemError(f"multilevel_ratio is {ratio}. It must be a power of two: 2, 4, 8 and so on.")
    stride = ratio.bit_length() - 1
    available = len(meshes)
    meshes = meshes[stride - 1 :: stride]
    wanted = _whole(parameters, "pc_mg_levels", 0)
    too_few = "pc_mg_levels" in parameters and wanted < 2
    too_many = max(wanted - 1, 1) > len(meshes)
    if multigrid and (too_few or too_many):
        raise ProblemError(
            f"{wanted or 2} levels at ratio {ratio} cannot be had from a hierarchy of {available} "
            "refinements. Ask for at least two levels, and refine a coarser mesh more often."
        )
    if multigrid and wanted:
        return meshes[: wanted - 1]
    small = [i for i, mesh in enumerate(meshes) if size_on(system, mesh) <= SMALL]
    return meshes[: small[0] + 1] if small else meshes


def algebraic_obstacle(system: SteadySystem) -> str | None:
    """What keeps the system from having algebraic levels."""
    model = system.model
    if any(not f.real and nodes.reference_points(f.space) is None for f in model.having(Role.STATE)):
        return "the state's elements are not Lagrange's, or the mesh is extruded"
    if all(field.real for field in model.having(Role.STATE)):
        return "the state is not a field"
    if model.walls():
        return "an EquationBC takes over from the equation"
    if any(not field.real for field in model.having(Role.CONSTRAINT)):
        return "a constraint holds at each node"
    return None


def coarsening(system: SteadySystem, given: Parameters) -> dict[str, object]:
    """The option that says where the levels of ``"multilevel"`` come from. ``auto`` starts with the meshes."""
    kind = str(given.get("multilevel_coarsening", "auto"))
    if kind not in COARSENINGS:
        raise ProblemError(f"The option multilevel_coarsening is {kind!r}. Choose one of: {', '.join(COARSENINGS)}.")
    obstacle = algebraic_obstacle(system)
    meshes = coarser(system)
    if given.get("pc_type", "mg") != "mg":
        return {}
    if kind == "auto" and not meshes:
        kind = "algebraic"
    elif kind == "auto" and (obstacle or not suits_aggregates(system) or any(map(OF_MULTIGRID.match, given))):
        kind = "geometric"
    elif kind == "auto" and size_on(system, meshes[-1]) > TOO_FINE:
        kind = "algebraic"
    if kind == "algebraic" and obstacle:
        raise ProblemError(
            f"The multilevel method cannot make algebraic levels, as {obstacle}. Build the spaces on the finest mesh "
            'of a MeshHierarchy, such as fc.mesh_hierarchy(coarse_mesh, refinements)[-1], or use method="direct".'
        )
    return {"multilevel_coarsening": kind}


def suits_aggregates(system: SteadySystem) -> bool:
    """Whether algebraic levels are known to be quick for such a problem, beside being possible."""
    return system.traits.one_element and not (
        system.model.links or system.traits.needs_barrier or algebraic_obstacle(system)
    )


def aggregates_win(system: SteadySystem) -> bool:
    """Against a factorisation. A linear problem needs only one, which also serves its later solves.

    With a Dirichlet control the levels take half the time of that one, from the smallest size on.
    """
    traits = system.traits
    if traits.dimension == 1 or algebraic_obstacle(system) or _bounds_a_gradient(system):
        return False
    if not traits.one_element and (system.model.links or not traits.optimising):
        return False
    once = traits.linear and not (traits.bounded or traits.needs_barrier or system.model.links)
    return size(system) > WORTH_AGGREGATES[traits.dimension, traits.optimising][once]


def coarsest(parameters: Parameters, special: Parameters, system: SteadySystem, mesh: Mesh) -> dict[str, object]:
    """The options of the coarsest level's own Newton iteration: a direct one, in the rows that multigrid wants."""
    kept = {key: value for key, value in parameters.items() if key.startswith("snes_")} | dict(special)
    # In space a factorisation of the KKT matrix costs several of the state operator, and a boundary has few controls.
    model = system.model
    if issubclass(python_class(parameters, "pc"), Schur) and model.links and model.mesh.topological_dimension == 3:
        return merge("schur", {"snes_forcing": "eisenstat_walker"} | kept, system.traits)
    if parameters.get("multilevel_coarsening") == "algebraic" and size_on(system, mesh) > SMALL:
        return dict(parameters)
    if parameters.get("mg_coarse_pc_type") == "cholesky":
        kept["pc_type"] = "cholesky"
    return merge("direct", kept, system.traits)


def check(system: SteadySystem, parameters: Parameters) -> None:
    """Refuse options that the problem cannot meet."""
    linear_quadratic.check(system, parameters)
    if system.traits.bounded and parameters["snes_type"] != "python":
        raise ProblemError(
            f"PETSc's {parameters['snes_type']} would ignore the bounds. Leave snes_type and "
            "snes_linesearch_type as they are; snes_merit chooses the line search."
        )
    in_full = parameters.get("snes_path") == "full" or issubclass(python_class(parameters, "snes"), ReducedSQP)
    if system.traits.needs_barrier and in_full:
        raise ProblemError(
            "Only the feasible path takes inequalities, state_bounds and sparsity. Use another method than "
            '"reduced", and leave snes_path as it is.'
        )
    if parameters["snes_type"] == "ksponly" and not system.traits.linear:
        raise ProblemError(
            "snes_type ksponly takes one Newton step, which does not solve a nonlinear problem. Remove it."
        )
    if issubclass(python_class(parameters, "snes"), ReducedSQP) and not system.traits.exact:
        raise ProblemError(
            'The reduced method minimises, and with approach="otd" a stabilised system is not that of a '
            'minimum. Use another method, or approach="dto".'
        )


def _whole(parameters: Parameters, name: str, default: int) -> int:
    value = str(parameters.get(name, default))
    if not value.isdigit():
        raise ProblemError(f"The option {name} is {value}. Give a whole number.")
    return int(value)


def _cells(mesh: Mesh) -> int:
    return int(mesh.comm.allreduce(mesh.cell_set.size))


def has_nodes(system: SteadySystem) -> bool:
    return all(field.real or nodes.reference_points(field.space) is not None for field in system.model.fields)


def candidates(system: SteadySystem, given: Parameters) -> tuple[tuple[str, ...], str]:
    """The methods that ``"auto"`` tries, in order, and why."""
    if "pc_type" in given:
        return ("multilevel" if given["pc_type"] == "mg" else "direct",), "the options name a preconditioner"
    if system.traits.fitting and system.traits.exact and not given.keys() & {"snes_type", "snes_path"}:
        return ("feasible",), "a control multiplies the state, or J holds a total variation"
    if size(system) <= SMALL:
        return ("direct",), f"up to {SMALL:,} unknowns nothing beats a factorisation"
    hierarchy = bool(coarser(system)) and has_nodes(system)
    flat = not coarser(system) and not any(map(OF_ANOTHER_METHOD.match, given))
    if method := linear_quadratic.recommend(system):
        if flat and system.traits.dimension == 2 and suits_aggregates(system):
            return ("multilevel", method, "direct"), ALGEBRAIC
        return (method, "direct"), "it is the distributed control of a scalar linear equation"
    if flat and system.traits.dimension == 2 and _couples_parts_by_few_controls(system):
        return ("schur", "direct"), "the state lives on several meshes, and the controls are few"
    if flat and system.traits.dimension == 2 and _suits_schur_on_walls(system):
        return ("schur", "direct"), "the controls are boundary values, which are few"
    if flat and aggregates_win(system):
        then = ("schur", "direct") if system.traits.dimension == 3 or system.model.links else ("direct",)
        return ("multilevel", *then), ALGEBRAIC
    if hierarchy and system.traits.one_element:
        return ("multilevel", "direct"), "the mesh has coarser levels, and the state's fields share their nodes"
    if hierarchy or system.traits.dimension == 3 or system.model.submeshes:
        return ("schur", "direct"), "to factor the state operator costs a fraction of factoring the KKT matrix"
    return ("direct",), "the mesh is plane, and has no coarser levels that suit the elements"


def _suits_schur_on_walls(system: SteadySystem) -> bool:
    """Whether all the controls are Dirichlet values, of a state that aggregates do not suit, such as a flow's."""
    model = system.model
    traits = system.traits
    if not (traits.optimising and (model.links or model.walls())) or traits.needs_barrier:
        return False
    if traits.one_element and not algebraic_obstacle(system):
        return False
    in_cells = forms.data_of(ufl.Form(model.equations.integrals_by_type("cell")))
    return not any(field.function in in_cells for field in model.having(Role.CONTROL) if not field.real)


def _bounds_a_gradient(system: SteadySystem) -> bool:
    """Whether an inequality at the nodes holds a derivative. Its barrier is too anisotropic for aggregates."""
    model = system.model
    inequalities = model.problem.inequalities if isinstance(model, UserModel) else ()
    return any(has_type(expand_derivatives(g), Grad) for g in inequalities if not isinstance(g, ufl.Form))


def _couples_parts_by_few_controls(system: SteadySystem) -> bool:
    """Whether the state is on several meshes, and the controls are numbers or on facets."""
    meshes = [field.space.mesh() for field in system.model.having(Role.CONTROL) if not field.real]
    return system.traits.several_meshes and all(mesh.topological_dimension < system.traits.dimension for mesh in meshes)


def schur_lost(system: SteadySystem, given: Parameters, iterations: list[int]) -> bool:
    """Whether a solve with these ``iterations`` in its Newton steps would have been quicker by ``"direct"``."""
    if system.traits.dimension != 2 or size(system) > ROOMY or any(map(OF_ANOTHER_METHOD.match, given)):
        return False
    return sum(iterations) > BREAK_EVEN * (size(system) / 2) ** 0.5 * len(iterations)


def fastest_schur(system: SteadySystem) -> dict[str, object]:
    """The options that ``"auto"`` adds to ``"schur"``."""
    mesh = system.model.mesh
    parameters: dict[str, object] = {"ksp_max_it": 100}  # beyond this, a factorisation is quicker
    states = sum(field.space.dim() for field in system.model.having(Role.STATE))
    if mesh.topological_dimension == 3 and coarser(system) and states > COSTLY:
        # An iteration of the KKT system is cheap beside its assembly, so an optimisation is truncated less.
        forcing = {"ksp_rtol": 1e-2} if system.traits.optimising else {"snes_forcing": "eisenstat_walker"}
        return parameters | {"forward_solves": "adaptive", "snes_reuse_ratio": 0.1} | forcing
    if coarser(system) and system.traits.optimising and not system.model.links:
        return parameters | {"snes_reuse_ratio": 0.1}  # a further step costs far less than a factorisation
    flat = mesh.topological_dimension == 2 and not coarser(system)
    if flat and not (system.traits.linear or system.traits.bounded) and _suits_schur_on_walls(system):
        return parameters | {"ksp_rtol": 1e-2}  # with no coarser level, most steps are far from the optimum
    return parameters


def fastest_multilevel(system: SteadySystem, given: Parameters) -> dict[str, object]:
    """The options that ``"auto"`` adds to ``"multilevel"``."""
    may_factor = system.traits.dimension == 2 and size(system) <= ROOMY and _has_bounds_that_may_meet(system)
    return _fastest_cycle(system, given) | ({"multilevel_solves": "adaptive"} if may_factor else {})


def _has_bounds_that_may_meet(system: SteadySystem) -> bool:
    """Where a state and a control are both held, the multiplier's equation is of fourth order. Multigrid is slow."""
    bounded = [field for field in system.model.fields if field.bounds is not None and not field.real]
    return len(bounded) > 1 and any(field.role == Role.STATE for field in bounded)


def _fastest_cycle(system: SteadySystem, given: Parameters) -> dict[str, object]:
    if given.get("multilevel_coarsening") == "algebraic":
        return {"ksp_max_it": 80}  # beyond this, a factorisation is quicker
    # With a wide stencil, fill costs the KKT matrix more than the iterations that it saves. A wind needs it.
    model = system.model
    wide = system.traits.dimension == 3 or any(f.space.ufl_element().degree() > 1 for f in model.having(Role.STATE))
    if not (given.get("multilevel_coarsening") == "auto" and system.traits.optimising and wide):
        return {}
    _, stabilisation = marks.separate(model.equations)
    return {"mg_levels_pc_factor_levels": 0} if stabilisation.empty() else {}
