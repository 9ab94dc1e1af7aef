"""The checkpoint file: a Firedrake ``CheckpointFile``, a record in JSON, and a seal. See docs/checkpoints.md."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import ufl
from firedrake import CheckpointFile, Constant, Function, FunctionSpace, VectorFunctionSpace
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.io import identity
from fem_control.io.disk import make_directory
from fem_control.io.root import on_root
from fem_control.problem import forms, nodes
from fem_control.problem.functions import is_real, parts

VERSION = 1
SEAL = re.compile(rb"\nfem-control checkpoint (\d{4}) sha256 ([0-9a-f]{64})\n")
SEAL_LENGTH = 101


class Checkpoint:
    """The file in which one problem keeps some of its ``Function``s and ``Constant``s.

    :arg description: what tells the problem from others: see ``identity.describe``.
    :arg data: what to keep, by name.
    """

    def __init__(
        self, path: str | os.PathLike[str], mesh: Any, description: dict[str, Any], data: Mapping[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be a file name, not a {type(path).__name__}.")
        self.name, self.path = os.fspath(path), Path(os.path.realpath(path))
        self.mesh, self.comm, self.description = mesh, mesh.comm, description
        self._numbers: dict[str, Any] = {}
        self._fields: dict[str, Function] = {}
        for name, datum in data.items():
            for i, part in enumerate([datum] if isinstance(datum, Constant) else parts(datum)):
                if isinstance(part, Constant) or is_real(part):
                    self._numbers[f"{name}_{i}"] = part
                elif part.ufl_element().family().endswith(("Quadrature", "Trace")):
                    raise ProblemError(
                        f"A checkpoint cannot hold a function in a {part.ufl_element().family()} space. "
                        "Use another space, or no checkpoint."
                    )
                else:
                    self._fields[f"{name}_{i}"] = part

    def write(self, progress: dict[str, Any]) -> None:
        """Replace the file, in one step, so that it is whole whenever the run is killed."""
        numbers = {name: datum.dat.data_ro.ravel().tolist() for name, datum in self._numbers.items()}
        record = {
            "version": VERSION,
            "mesh": self.mesh.name,
            "problem": self.description,
            "numbers": numbers,
            "progress": progress,
        }
        text = np.frombuffer(self.comm.bcast(json.dumps(record).encode()), dtype=np.uint8)
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            on_root(self.comm, lambda: _create(partial))
            with stop_annotating(), CheckpointFile(str(partial), "w", comm=self.comm) as file:
                file.save_mesh(self.mesh)
                for name, field in self._fields.items():
                    file.save_function(field, name=name)
                dataset = file.h5pyfile.create_dataset("fem_control", text.shape, text.dtype)
                if self.comm.rank == 0:
                    dataset[:] = text
                del dataset  # HDF5 does not close a file while anything in it is open
            self.comm.barrier()
            on_root(self.comm, lambda: _commit(partial, self.path))
        except (OSError, PETSc.Error) as error:
            cause = getattr(error, "strerror", None) or "HDF5 failed"
            raise ProblemError(
                f"Cannot write the checkpoint '{self.name}': {cause}. "
                "An older one is as it was. Make room, or choose another file."
            ) from error

    def read(self) -> dict[str, Any] | None:
        """Load the data and return the progress. If there is no file yet, see that there can be, and return None."""
        exists = self.comm.bcast(on_root(self.comm, self._verify))
        make_directory(self.path.parent, self.comm)
        if not exists:
            return None
        with stop_annotating(), CheckpointFile(str(self.path), "r", comm=self.comm) as file:
            record = json.loads(file.h5pyfile["fem_control"][:].tobytes())
            if differences := identity.differences(record["problem"], self.description):
                raise self._refusal(f"belongs to another problem: it differs in {', '.join(differences)}")
            mesh = file.load_mesh(record["mesh"])
            _transfer([(file.load_function(mesh, name), field) for name, field in self._fields.items()], self.mesh)
        for name, datum in self._numbers.items():
            datum.dat.data.flat[:] = record["numbers"][name]
        return dict(record["progress"])

    def _verify(self) -> bool:
        """Whether the file exists. HDF5 has no checksums, and may crash on a damaged file, so it never sees one."""
        try:
            with self.path.open("rb") as file:
                size = file.seek(max(file.seek(0, os.SEEK_END) - SEAL_LENGTH, 0))
                seal = SEAL.fullmatch(file.read())
                if seal and int(seal[1]) > VERSION:
                    raise self._refusal(f"has format {int(seal[1])}, and needs a later fem-control than this")
                if not seal or int(seal[1]) < 1 or _digest(file, size) != seal[2].decode():
                    raise self._refusal("is damaged" if seal else "is damaged, or is no checkpoint of fem-control")
        except FileNotFoundError:
            return False
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}") from None
        return True

    def _refusal(self, why: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.name}' {why}. It is left untouched. "
            "To start afresh, remove it or name another file."
        )


def _digest(file: BinaryIO, size: int) -> str:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - start)))
    return digest.hexdigest()


def _create(partial: Path) -> None:
    """Start a new file: a process that is still dying may hold HDF5's lock on the last one."""
    partial.unlink(missing_ok=True)
    partial.touch()


def _commit(partial: Path, path: Path) -> None:
    with partial.open("r+b") as file:
        digest = _digest(file, partial.stat().st_size)
        file.write(f"\nfem-control checkpoint {VERSION:04d} sha256 {digest}\n".encode())
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)


def _transfer(pairs: list[tuple[Function, Function]], mesh: Any) -> None:
    """Copy functions of the loaded mesh to the problem's, which has the same cells in another order, on other ranks.

    They travel as values at points: a continuous Lagrange function at its own nodes, and any other at the nodes of a
    discontinuous space that holds it, which lie inside the cells. Those with the same points travel together.
    """
    groups: dict[Any, list[tuple[Function, Function]]] = {}
    for source, target in pairs:
        element = nodes.scalar_element(target.function_space())
        if element.family() not in ("Lagrange", "Q"):
            element = FunctionSpace(mesh, "DG", int(np.max(element.embedded_superdegree))).ufl_element()
        groups.setdefault(element, []).append((source, target))
    for element, group in groups.items():
        components = [component for source, _ in group for component in forms.components(source)]
        carrier = Function(VectorFunctionSpace(mesh, element, dim=len(components)))
        values = carrier.interpolate(ufl.as_vector(components)).dat.data_ro.reshape(-1, len(components))
        widths = [len(forms.components(target)) for _, target in group]
        for (_, target), columns in zip(group, np.split(values, np.cumsum(widths)[:-1], axis=1), strict=True):
            arrived = Function(VectorFunctionSpace(mesh, element, dim=columns.shape[1]))
            arrived.dat.data_wo.flat[:] = columns
            identity.assign(target, forms.components(arrived))
