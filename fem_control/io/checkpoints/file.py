"""The file in which one problem keeps some of its ``Function``s and ``Constant``s."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version as release
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import CheckpointFile, Function
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.io import disk
from fem_control.io.checkpoints import copies, format1, seal
from fem_control.io.checkpoints.arrays import Arrays, Stored
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.graph import Term
from fem_control.io.checkpoints.identity import Identity
from fem_control.io.checkpoints.lock import Lock
from fem_control.io.checkpoints.pairing import NeedsSameRanks, OtherMesh, Pairing
from fem_control.io.checkpoints.values import Field, Part, Source, parts_of
from fem_control.io.root import on_each, on_root
from fem_control.linalg.parallel import anywhere
from fem_control.problem.functions import is_real, parts

VERSION = 3
RECORD = "fem_control"
BOOKKEEPING, BOOKKEEPING_PER_ARRAY = 2**18, 2**14  # more bytes than HDF5 takes for a mesh's groups, and for an array
PADDING = 2**13  # more bytes than HDF5 adds to a record that has grown
DECISIVE = ("the kind of run", "the mesh")  # a difference in one of these explains all the others


class Checkpoint:
    """
    :arg identity: what tells the problem from others.
    :arg data: what to keep, by name. A list of functions in one space is kept as one array, without copies.
    :arg probe: gives ``format1.describe`` of the problem, if a file of that format asks for it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        mesh: Any,
        identity: Identity,
        data: Mapping[str, Source | list[Function]],
        probe: Callable[[], dict[str, Any]],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be a file name, not a {type(path).__name__}.")
        self.name, self.path = os.fspath(path), Path(os.path.realpath(path))
        self.mesh, self.comm, self._identity, self._probe = mesh, mesh.comm, identity, probe
        self.version: int | None = None  # of the file that was read
        self._parts: dict[str, Part] = {}
        self._series: dict[str, list[Part]] = {}
        self._copied: dict[str, Function] = {}
        self._stored_as: dict[str, str] = {}
        self._size: int | None = None  # of the last file, without its record
        self._lock, self._holding = Lock(self.path), False
        self._seals: list[bytes | None] = []  # that of the file as this run last saw it, once it has looked
        for name, datum in data.items():
            if isinstance(datum, list):
                self._series[name] = [part for function in datum for part in parts_of(function)]
                continue
            self.keep(name, datum)
            if isinstance(datum, Function):
                self._copied |= {f"{name}_{i}": f for i, f in enumerate(parts(datum)) if not is_real(f)}

    def keep(self, name: str, datum: Source, stored_as: str | None = None) -> None:
        """Add to the data. The file that is about to be read may have it under another name."""
        for i, part in enumerate(parts_of(datum)):
            if f"{name}_{i}" not in self._parts:
                self._parts[f"{name}_{i}"], self._size = part, None
                self._stored_as[f"{name}_{i}"] = f"{stored_as or name}_{i}"

    def _field(self, part: Part) -> Field:
        return Field(self._identity.cells(part.space.mesh()), *part)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs off the file. Refuse if one has it, or has written to it since this one looked."""
        if self._holding:
            yield
            return
        disk.make_directory(self.path.parent, self.comm)
        try:
            free = self.comm.bcast(on_root(self.comm, self._lock.acquire))
        except OSError as error:
            raise disk.cannot_write(self.path.parent, error) from None
        if not free:
            raise ProblemError(
                f"The checkpoint '{self.name}' is in use by another run. Let that end, or name another file."
            )
        self._holding = True
        try:
            self._check_seal()
            yield
        finally:
            self._holding = False
            self._lock.release()

    def _seal(self) -> bytes | None:
        return self.comm.bcast(on_root(self.comm, lambda: seal.of(self.path)))

    def _check_seal(self) -> None:
        if self._seals and self._seal() not in (None, *self._seals):
            raise ProblemError(
                f"Another run has written to the checkpoint '{self.name}' since this one began. It is left untouched. "
                "Start again to resume from it, or give each run a file of its own."
            )

    @stop_annotating()
    def write(self, progress: dict[str, Any]) -> None:
        """Replace the file, in one step, so that it is whole whenever the run is killed."""
        self._check_seal()
        arrays = Arrays(self.comm)
        text = np.frombuffer(self.comm.bcast(json.dumps(self._record(arrays, progress)).encode()), dtype=np.uint8)
        functions = copies.savable(self._copied, self.mesh)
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
            self._seals = [self._seal()]
            self._size = self.comm.bcast(on_root(self.comm, lambda: self.path.stat().st_size)) - len(text)
        except (OSError, RuntimeError, PETSc.Error) as error:
            cause = disk.cause(error) if isinstance(error, OSError) else "HDF5 failed, as it does if the disk is full"
            raise ProblemError(
                f"Cannot write the checkpoint '{self.name}', of up to {size / 1e6:.2g} MB: {cause}. "
                "An older one is as it was. Make room, or choose another file."
            ) from error

    def _size_bound(self, arrays: Arrays, functions: dict[str, Function]) -> int:
        own = arrays.size() + BOOKKEEPING + BOOKKEEPING_PER_ARRAY * (len(arrays) + len(functions))
        return own + copies.size_bound(self.mesh, functions, self._identity.cells(self.mesh).owned)

    def _record(self, arrays: Arrays, progress: dict[str, Any]) -> dict[str, Any]:
        fields, numbers = {}, dict[str, Any]()
        for name, part in self._parts.items():
            if part.space is None:
                numbers[name] = part.dat.data_ro.ravel().tolist()
            else:
                fields[name] = self._field(part).store(arrays)
        for name, series in self._series.items():
            if series[0].space is None:
                numbers[name] = [part.dat.data_ro.ravel().tolist() for part in series]
            else:
                fields[name] = Field.store_series([self._field(part) for part in series], arrays)
        start = self._identity.cells(self.mesh).coordinates
        if anywhere((start.ravel() != self.mesh.coordinates.dat.data_ro_with_halos.ravel()).any(), self.comm):
            for field in fields.values():  # a run resumes on the mesh as it began, where these mean something else
                field.pop("samples", None)
        return {
            "version": VERSION,
            "mesh": self.mesh.name,
            "ranks": self.comm.size,
            "firedrake": release("firedrake"),
            "problem": {
                name: {"structure": t.structure, "numbers": t.numbers, "data": [d.store(arrays) for d in t.data]}
                for name, t in self._identity.terms.items()
            },
            "fields": fields,
            "numbers": numbers,
            "progress": progress,
        }

    @stop_annotating()
    def read(self, check: Callable[[dict[str, Any]], None] = lambda progress: None) -> dict[str, Any] | None:
        """Load the data and return the progress. If there is no file yet, see that there can be, and return None.

        :arg check: called with the progress once the problem is recognised, before anything is loaded.
        """
        self._seals = [self._seal()]
        try:
            self.version = self.comm.bcast(on_root(self.comm, lambda: seal.version_of(self.path, VERSION)))
        except seal.Unreadable as error:
            raise self.refusal(str(error)) from None
        disk.make_directory(self.path.parent, self.comm)
        if self.version is None:
            return None
        with self._explained({}), on_each(self.comm, lambda: h5py.File(self.path, "r", locking=False)) as file:
            record = json.loads(on_each(self.comm, lambda: file[RECORD][:].tobytes()))
            if record["version"] != self.version:  # the checksum does not cover the seal
                raise self.refusal(f"is damaged: it has format {self.version} by its seal, but not by its record")
        if self.version == 1:
            self._compare_format_1(record)
            check(record["progress"])
            with self._explained(record):
                self._load(*self._copies(record))
            return dict(record["progress"])
        with on_each(self.comm, lambda: h5py.File(self.path, "r", locking=False)) as file:
            reader = _Reader(Stored.in_file(file, self.comm), self._identity)
            with self._explained(record):
                self._compare(reader, record)
            check(record["progress"])
            with self._explained(record):
                self._load(reader, record)
        return dict(record["progress"])

    @contextmanager
    def _explained(self, record: dict[str, Any]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.refusal(f"cannot be read on every rank: {error}") from None
        except (KeyError, json.JSONDecodeError, PETSc.Error) as error:
            raise self.refusal("is damaged, or lacks a part of this problem") from error
        except OtherMesh:
            self._refuse(["the mesh"])
        except NeedsSameRanks as error:
            ranks = f"{record['ranks']} rank(s)" if "ranks" in record else "another number of ranks"
            raise ProblemError(
                f"The checkpoint '{self.name}' was written on {ranks}, with the cells numbered otherwise, and has "
                f"{error}. It is left untouched. Resume it on as many ranks, with the mesh built in the same way."
            ) from None

    def _compare(self, reader: _Reader, record: dict[str, Any]) -> None:
        differences = reader.differences(record["problem"], self._identity.terms)
        if differences and self.version == 2 and self._identity.printed:
            differences = min(differences, reader.differences(record["problem"], self._identity.printed), key=len)
        theirs = record.get("firedrake", release("firedrake"))
        self._refuse(differences, f", and Firedrake {theirs} wrote it" if theirs != release("firedrake") else "")

    def _compare_format_1(self, record: dict[str, Any]) -> None:
        self._refuse([name for name in self._identity.terms if name not in format1.TERMS])
        stored, present = record["problem"], self._probe()
        differences = format1.differences(stored, present)
        name = "the start time"
        if not differences and name in stored and not self._identity.same_numbers([present[name]], [stored[name]]):
            differences = [name]
        self._refuse(differences)

    def _copies(self, record: dict[str, Any]) -> tuple[_Reader, dict[str, Any]]:
        """Format 1 has no arrays of its own, so they are made from Firedrake's copies."""
        arrays, fields = Arrays(self.comm), {}
        with copies.InertFile(str(self.path), self.mesh, self._copied) as file:
            cells = Cells(file.load_mesh(record["mesh"]))
            for name in self._copied:
                function = file.load_function(cells.mesh, name)
                fields[name] = Field(cells, function.function_space(), function.dat).store(arrays)
        return _Reader(Stored(arrays.own.__getitem__, self.comm), self._identity), record | {"fields": fields}

    def _entries(self, record: dict[str, Any]) -> Iterator[tuple[Part, Any]]:
        """Each part with its numbers, or with the record of its field."""
        stored = record["numbers"] | record["fields"]
        for name, part in self._parts.items():
            yield part, stored[self._stored_as[name]]
        for name, series in self._series.items():
            for n, part in enumerate(series):
                if self.version == 2:
                    yield part, stored[f"{name}_step{n}_0"]
                else:
                    yield part, stored[name][n] if part.space is None else Field.of_series(stored[name], n)

    def _load(self, reader: _Reader, record: dict[str, Any]) -> None:
        """All the data, or none."""
        loaded = []
        for part, entry in self._entries(record):
            if part.space is not None:
                field = self._field(part)
                entry = field.load(reader.pairing(field.cells, entry), entry)
            loaded.append((part, entry))
        for part, values in loaded:
            part.dat.data.flat[:] = values

    def _refuse(self, differences: list[str], note: str = "") -> None:
        if differences:
            raise self.refusal(f"belongs to another problem: it differs in {', '.join(_decisive(differences))}{note}")

    def refusal(self, why: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.name}' {why}. It is left untouched. "
            "To start afresh, remove it or name another file."
        )


def _decisive(differences: list[str]) -> list[str]:
    return [name for name in DECISIVE if name in differences][:1] or differences


class _Reader:
    """Compares what is stored with what is present. It pairs two meshes once, and compares a datum once."""

    def __init__(self, stored: Stored, identity: Identity) -> None:
        self._stored, self._identity = stored, identity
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
        numbers = self._identity.same_numbers(term.numbers, stored["numbers"])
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
