"""The file in which one problem keeps some of its ``Function``s and ``Constant``s."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import CheckpointFile, Constant, Function
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.io import disk
from fem_control.io.checkpoints import copies, format1, seal
from fem_control.io.checkpoints.arrays import Arrays, Stored
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.identity import Identity, Term
from fem_control.io.checkpoints.pairing import NeedsSameRanks, OtherMesh, Pairing
from fem_control.io.checkpoints.values import RTOL, Field
from fem_control.io.root import on_each, on_root
from fem_control.linalg.parallel import anywhere
from fem_control.problem.functions import is_real, parts

VERSION = 2
RECORD = "fem_control"
BOOKKEEPING, BOOKKEEPING_PER_ARRAY = 2**18, 2**14  # more bytes than HDF5 takes for a mesh's groups, and for an array
PADDING = 2**13  # more bytes than HDF5 adds to a record that has grown
DECISIVE = ("the kind of run", "the mesh")  # a difference in one of these explains all the others


class Checkpoint:
    """
    :arg identity: what tells the problem from others.
    :arg data: what to keep, by name.
    :arg probe: gives ``format1.describe`` of the problem, if a file of that format asks for it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        mesh: Any,
        identity: Identity,
        data: Mapping[str, Any],
        probe: Callable[[], dict[str, Any]],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be a file name, not a {type(path).__name__}.")
        self.name, self.path = os.fspath(path), Path(os.path.realpath(path))
        self.mesh, self.comm, self._identity, self._probe = mesh, mesh.comm, identity, probe
        self._numbers: dict[str, Any] = {}
        self._functions: dict[str, Function] = {}
        for name, datum in data.items():
            for i, part in enumerate([datum] if isinstance(datum, Constant) else parts(datum)):
                kind = self._numbers if isinstance(part, Constant) or is_real(part) else self._functions
                kind[f"{name}_{i}"] = part
        self._size: int | None = None  # of the last file, without its record

    def _field(self, function: Function) -> Field:
        space = function.function_space()
        return Field(self._identity.cells(space.mesh()), space, function.dat)

    @stop_annotating()
    def write(self, progress: dict[str, Any]) -> None:
        """Replace the file, in one step, so that it is whole whenever the run is killed."""
        arrays = Arrays(self.comm)
        text = np.frombuffer(self.comm.bcast(json.dumps(self._record(arrays, progress)).encode()), dtype=np.uint8)
        functions = copies.savable(self._functions, self.mesh)
        size = len(text) + (self._size + PADDING if self._size else self._size_bound(arrays, functions))
        try:
            with seal.replacing(self.path, VERSION, size, self.comm) as partial:
                with CheckpointFile(str(partial), "w", comm=self.comm) as file:
                    copies.save(file, self.mesh, functions)
                    arrays.write(file.h5pyfile)
                    dataset = file.h5pyfile.create_dataset(RECORD, text.shape, text.dtype)
                    if self.comm.rank == 0:
                        dataset[:] = text
                    del dataset  # HDF5 does not close a file while anything in it is open
            self._size = self.comm.bcast(on_root(self.comm, lambda: self.path.stat().st_size)) - len(text)
        except (OSError, RuntimeError, PETSc.Error) as error:
            cause = disk.cause(error) if isinstance(error, OSError) else "HDF5 failed, as it does if the disk is full"
            raise ProblemError(
                f"Cannot write the checkpoint '{self.name}', of up to {size / 1e6:.2g} MB: {cause}. "
                "An older one is as it was. Make room, or choose another file."
            ) from error

    def _size_bound(self, arrays: Arrays, functions: dict[str, Function]) -> int:
        own = arrays.size() + BOOKKEEPING + BOOKKEEPING_PER_ARRAY * (len(arrays.own) + len(functions))
        return own + copies.size_bound(self.mesh, functions, self._identity.cells(self.mesh).owned)

    def _record(self, arrays: Arrays, progress: dict[str, Any]) -> dict[str, Any]:
        fields = {name: self._field(function).store(arrays) for name, function in self._functions.items()}
        start = self._identity.cells(self.mesh).coordinates
        if anywhere((start.ravel() != self.mesh.coordinates.dat.data_ro_with_halos.ravel()).any(), self.comm):
            for field in fields.values():  # a run resumes on the mesh as it began, where these mean something else
                field.pop("samples", None)
        return {
            "version": VERSION,
            "mesh": self.mesh.name,
            "ranks": self.comm.size,
            "problem": {
                name: {"structure": t.structure, "numbers": t.numbers, "data": [d.store(arrays) for d in t.data]}
                for name, t in self._identity.terms.items()
            },
            "fields": fields,
            "numbers": {name: datum.dat.data_ro.ravel().tolist() for name, datum in self._numbers.items()},
            "progress": progress,
        }

    @stop_annotating()
    def read(self) -> dict[str, Any] | None:
        """Load the data and return the progress. If there is no file yet, see that there can be, and return None."""
        try:
            version = self.comm.bcast(on_root(self.comm, lambda: seal.version_of(self.path, VERSION)))
        except seal.Unreadable as error:
            raise self._refusal(str(error)) from None
        disk.make_directory(self.path.parent, self.comm)
        if version is None:
            return None
        record: dict[str, Any] = {}
        try:
            with on_each(self.comm, lambda: h5py.File(self.path, "r", locking=False)) as file:
                record = json.loads(on_each(self.comm, lambda: file[RECORD][:].tobytes()))
                if record["version"] != version:  # the checksum does not cover the seal
                    raise self._refusal(f"is damaged: it has format {version} by its seal, but not by its record")
                if version > 1:
                    reader = _Reader(Stored.in_file(file, self.comm))
                    self._refuse(reader.differences(record["problem"], self._identity.terms))
                    self._load(reader, record["fields"])
            if version == 1:
                self._read_format_1(record)
        except OSError as error:
            raise self._refusal(f"cannot be read on every rank: {error}") from None
        except OtherMesh:
            self._refuse(["the mesh"])
        except NeedsSameRanks as error:
            ranks = f"{record['ranks']} rank(s)" if "ranks" in record else "another number of ranks"
            raise ProblemError(
                f"The checkpoint '{self.name}' was written on {ranks}, with the cells numbered otherwise, and has "
                f"{error}. It is left untouched. Resume it on as many ranks, with the mesh built in the same way."
            ) from None
        for name, datum in self._numbers.items():
            datum.dat.data.flat[:] = record["numbers"][name]
        return dict(record["progress"])

    def _read_format_1(self, record: dict[str, Any]) -> None:
        """It has no arrays of its own, so they are made from Firedrake's copies."""
        self._refuse([name for name in self._identity.terms if name not in format1.TERMS])
        self._refuse(format1.differences(record["problem"], self._probe()))
        arrays, fields = Arrays(self.comm), {}
        with CheckpointFile(str(self.path), "r", comm=self.comm) as file:
            cells = Cells(file.load_mesh(record["mesh"]))
            for name in self._functions:
                function = file.load_function(cells.mesh, name)
                fields[name] = Field(cells, function.function_space(), function.dat).store(arrays)
        self._load(_Reader(Stored(arrays.own.__getitem__, self.comm)), fields)

    def _load(self, reader: _Reader, records: dict[str, Any]) -> None:
        """All the functions, or none."""
        loaded = []
        for name, function in self._functions.items():
            field = self._field(function)
            loaded.append((function, field.load(reader.pairing(field.cells, records[name]), records[name])))
        for function, values in loaded:
            function.dat.data_wo.flat[:] = values

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise self._refusal(f"belongs to another problem: it differs in {', '.join(_decisive(differences))}")

    def _refusal(self, why: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.name}' {why}. It is left untouched. "
            "To start afresh, remove it or name another file."
        )


def _decisive(differences: list[str]) -> list[str]:
    return [name for name in DECISIVE if name in differences][:1] or differences


class _Reader:
    """Compares what is stored with what is present. It pairs two meshes once, and compares a datum once."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored
        self._pairings: dict[Any, Pairing | None] = {}
        self._verdicts: dict[Any, bool] = {}

    def pairing(self, cells: Cells, record: dict[str, Any]) -> Pairing:
        key = cells, record["mesh"]["numbers"]
        if key not in self._pairings:
            self._pairings[key] = None  # if the next line raises
            self._pairings[key] = Pairing(cells, self._stored, record["mesh"])
        if (pairing := self._pairings[key]) is None:
            raise OtherMesh
        return pairing

    def differences(self, stored: dict[str, Any], present: dict[str, Term]) -> list[str]:
        names = stored | present
        return [n for n in names if n not in stored or n not in present or not self._same(stored[n], present[n])]

    def _same(self, stored: dict[str, Any], term: Term) -> bool:
        if stored["structure"] != term.structure:
            return False
        numbers = np.allclose(stored["numbers"], term.numbers, rtol=RTOL, atol=0, equal_nan=True)
        if anywhere(not numbers, self._stored.comm):
            return False
        return all(self._agrees(datum, record) for datum, record in zip(term.data, stored["data"], strict=True))

    def _agrees(self, datum: Any, record: dict[str, Any]) -> bool:
        key = datum, json.dumps(record)
        if key not in self._verdicts:
            try:
                self._verdicts[key] = datum.agrees(self.pairing(datum.cells, record), record)
            except OtherMesh:
                self._verdicts[key] = False
        return self._verdicts[key]
