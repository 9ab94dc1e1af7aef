r"""
# 3. A flow on your own mesh

The flow through a channel separates behind a bump, and wastes energy in an eddy. We let the back of the bump suck and
blow, with a velocity $u$ and no net flux, so as to lower the dissipation:

$$\min\ 2\nu\|\varepsilon(v)\|^2+\frac\beta2\|u\|_{H^1(\Gamma)}^2 \quad\text{subject to}\quad
-\nu\Delta v+v\cdot\nabla v+\nabla p=0,\quad \nabla\cdot v=0.$$

On that wall, $\Gamma$, the velocity is $v=u$, and $\int_\Gamma v\cdot n=0$. This part takes a quarter of an hour.

    mpiexec -n 2 python tutorial/flow.py [MESH.msh]
"""
import sys
from pathlib import Path

from firedrake import *

import fem_control as fc

# %%
# ## The mesh
#
# Draw your domain in Gmsh, and name the parts of its boundary. Give the domain a name too, or Gmsh will not save its
# cells. This is [channel.geo](channel.geo):
#
# ```{literalinclude} channel.geo
# :language: c
# ```
#
# `gmsh -2 channel.geo` writes [channel.msh](channel.msh), which you can also take ready-made. The script takes any
# other file with these four boundary names. `fc.read_mesh` keeps the names, and refines the mesh into a hierarchy.
file = sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("channel.msh")
mesh = fc.read_mesh(file, refinements=1)
marker = fc.markers(mesh)

# %%
# ## The equations
#
# The state has two fields. The control has the velocity's space, of which only the nodes on the actuator will count.
V = VectorFunctionSpace(mesh, "CG", 2, name="velocity")
Z = V * FunctionSpace(mesh, "CG", 1, name="pressure")
state, u = Function(Z), Function(V, name="actuation")
(v, p), (w, q) = split(state), TestFunctions(Z)

nu = Constant(1/100)
F = (nu*inner(grad(v), grad(w)) + inner(grad(v)*v, w) - p*div(w) - q*div(v))*dx

# %%
# A `DirichletBC` whose value is the control makes a boundary control. Where it meets a fixed value, that wins. The
# outlet has no condition, so the flow leaves freely. For your own mesh, change the inflow to suit it.
y = SpatialCoordinate(mesh)[1]
bcs = [DirichletBC(Z.sub(0), as_vector([4*y*(1 - y), 0]), marker["inlet"]),
       DirichletBC(Z.sub(0), 0, marker["walls"]),
       DirichletBC(Z.sub(0), u, marker["actuator"])]

# %%
# ## The objective
#
# The regularisation belongs where the control acts. Here it has the derivative along the wall too, which keeps the jets
# from growing narrower as the mesh is refined. The net flux is a constraint: a form that must be zero.
n, actuator = FacetNormal(mesh), ds(marker["actuator"])
along = grad(u)*perp(n)
dissipation = 2*nu*inner(sym(grad(v)), sym(grad(v)))*dx
J = dissipation + 1e-4/2*(inner(u, u) + inner(along, along))*actuator
flux = dot(v, n)*actuator
problem = fc.ControlProblem(J, F, state=state, control=u, bcs=bcs, constraints=flux)

# %%
# ## Simulate first
#
# `fc.simulate` solves the state equation alone, for the control as it stands. Do that first with any new problem. A
# mistake in `F` or in the conditions shows more plainly here, and the flow is a good first guess.
fc.plot(fc.simulate(problem, verbose=False), "uncontrolled.png")
uncontrolled = assemble(dissipation)

# %%
# ## Then optimise
result = fc.solve(problem)
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"dissipation {assemble(dissipation):.5f}, from {uncontrolled:.5f}; net flux {assemble(flux):.0e}")
fc.plot(result, "flow.png")
fc.write_vtk(result, "flow")

# %%
# Compare it with `uncontrolled.png`. The wall sucks a little at the crest, drags the fluid down the slope, and blows it
# out again. The eddy is gone, and the dissipation has fallen by 16%.
#
# **Try** a viscosity of 1/400. If a solve from rest fails, [walk there by
# continuation](../docs/not-converging.md#newton-does-not-get-there).
#
# ## Where next
#
# - [The gallery](../docs/gallery.md) has fits, designs and problems in time.
# - [Kinds of problem](../docs/index.md#kinds-of-problem) leads from what you want to the page that has it.
