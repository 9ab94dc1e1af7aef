"""The meshes of the cases. docs/meshes.md gives their dimensions and their physical groups."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory

from firedrake import COMM_WORLD, MeshGeometry

from fem_control import ProblemError, read_mesh
from fem_control.cases.meshing import generate

# In a checkout this is a link to meshes/. In a wheel it is a copy.
DIRECTORY = Path(__file__).parent / "meshes"


def load(name: str, *, size: float | None = None, refinements: int = 0) -> MeshGeometry:
    """Return the mesh called `name`, refined `refinements` times as by `read_mesh`.

    With `size`, the size of the cells on the body, Gmsh makes a new mesh in place of the shipped one.
    """
    names = sorted(source.stem for source in DIRECTORY.glob("*.geo"))
    if name not in names:
        raise ProblemError(f"There is no geometry {name!r}. Use one of: {', '.join(names)}.")
    if size is None:
        return read_mesh(DIRECTORY / f"{name}.msh", refinements=refinements)
    if not 0 < size < math.inf:
        raise ProblemError(f"The cell size is {size}. Give a positive number, or none for the shipped mesh.")
    # Each rank has a folder of its own, but only rank 0 writes or reads the file.
    with TemporaryDirectory() as folder:
        path = Path(folder) / f"{name}.msh"
        fault = None
        if COMM_WORLD.rank == 0:
            try:
                generate(DIRECTORY / f"{name}.geo", path, size)
            except ProblemError as error:
                fault = str(error)
            except Exception as error:  # Gmsh raises nothing more specific
                fault = f"Gmsh cannot mesh {name!r} with size {size}: {error}"
        if fault := COMM_WORLD.bcast(fault):
            raise ProblemError(fault)
        return read_mesh(path, refinements=refinements)
