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
from fem_control.io.checkpoints.arrays import Arrays, Record, Stored
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.identity import Identity
from fem_control.io.checkpoints.lock import Lock
from fem_control.io.checkpoints.pairing import NeedsSameRanks, OtherMesh
from fem_control.io.checkpoints.reader import Reader
from fem_control.io.checkpoints.series import Series, record_of_step
from fem_control.io.checkpoints.values import Field, Part, Source, parts_of
from fem_control.io.root import on_each, on_root
from fem_control.linalg.parallel import anywhere
from fem_control.problem.aliases import Mesh
from fem_control.problem.functions import is_real, parts

VERSION = 3
RECORD = "fem_control"
BOOKKEEPING = 2**18  # more bytes than HDF5 takes for a mesh's groups
BOOKKEEPING_PER_ARRAY = 2**14  # and for an array
PADDING = 2**13  # more bytes than HDF5 adds to a record that has grown
DECISIVE = ("the kind of run", "the mesh")  # a difference in one of these explains all the others

Progress = Record  # what a run says of itself


class Checkpoint:
    """
    :arg identity: what tells the problem from others.
    :arg data: what to keep, by name. A ``Series`` is kept as one array, without copies for Firedrake.
    :arg probe: gives ``format1.describe`` of the problem, if a file of that format asks for it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        mesh: Mesh,
        identity: Identity,
        data: Mapping[str, Source | Series],
        probe: Callable[[], Record],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be a file name, not a {type(path).__name__}.")
        self.name = os.fspath(path)
        self.path = Path(os.path.realpath(path))
        self.mesh = mesh
        self.comm = mesh.comm
        self.version: int | None = None  # of the file that was read
        self._identity = identity
        self._probe = probe
        self._parts: dict[str, Part] = {}
        self._series: dict[str, Series] = {}
        self._copied: dict[str, Function] = {}
        self._stored_as: dict[str, str] = {}
        self._size: int | None = None  # of the last file, without its record
        self._lock = Lock(self.path)
        self._holding = False
        self._seals: list[bytes | None] = []  # that of the file as this run last saw it, once it has looked
        for name, datum in data.items():
            if isinstance(datum, Series):
                self._series[name] = datum
                continue
            self.keep(name, datum)
            if isinstance(datum, Function):
                self._copied |= {f"{name}_{i}": f for i, f in enumerate(parts(datum)) if not is_real(f)}

    def keep(self, name: str, datum: Source, stored_as: str | None = None) -> None:
        """Add to the data. The file that is about to be read may have it under another name."""
        for i, part in enumerate(parts_of(datum)):
            if f"{name}_{i}" not in self._parts:
                self._size = None
                self._parts[f"{name}_{i}"] = part
                self._stored_as[f"{name}_{i}"] = f"{stored_as or name}_{i}"

    def _field(self, part: Part) -> Field:
        assert part.space is not None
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
    def write(self, progress: Progress) -> None:
        """Replace the file, in one step, so that it is whole whenever the run is killed."""
        self._check_seal()
        arrays = Arrays(self.comm)
        record = json.dumps(self._record(arrays, progress))
        text = np.frombuffer(self.comm.bcast(record.encode()), dtype=np.uint8)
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

    def _record(self, arrays: Arrays, progress: Progress) -> Record:
        fields: Record = {}
        numbers: Record = {}
        for name, part in self._parts.items():
            if part.space is None:
                numbers[name] = part.dat.data_ro.ravel().tolist()
            else:
                fields[name] = self._field(part).store(arrays)
        for name, series in self._series.items():
            space = series.part.space
            if space is None:
                numbers[name] = series.values.tolist()
            else:
                fields[name] = series.store(self._identity.cells(space.mesh()), arrays)
        if self._has_moved():
            for field in fields.values():  # a run resumes on the mesh as it began, where these mean something else
                field.pop("samples", None)
        return {
            "version": VERSION,
            "mesh": self.mesh.name,
            "ranks": self.comm.size,
            "firedrake": release("firedrake"),
            "problem": {name: term.store(arrays) for name, term in self._identity.terms.items()},
            "fields": fields,
            "numbers": numbers,
            "progress": progress,
        }

    def _has_moved(self) -> bool:
        start = self._identity.cells(self.mesh).coordinates
        now = self.mesh.coordinates.dat.data_ro_with_halos
        return anywhere((start.ravel() != now.ravel()).any(), self.comm)

    @stop_annotating()
    def read(self, check: Callable[[Progress], None] = lambda progress: None) -> Progress | None:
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
            reader = Reader(Stored.in_file(file, self.comm), self._identity)
            with self._explained(record):
                self._compare(reader, record)
            check(record["progress"])
            with self._explained(record):
                self._load(reader, record)
        return dict(record["progress"])

    @contextmanager
    def _explained(self, record: Record) -> Iterator[None]:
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

    def _compare(self, reader: Reader, record: Record) -> None:
        differences = reader.differences(record["problem"], self._identity.terms)
        if differences and self.version == 2:
            remaining = reader.differences(record["problem"], self._identity.of_format_2)
            differences = [name for name in differences if name in remaining]
        ours = release("firedrake")
        theirs = record.get("firedrake", ours)
        self._refuse(differences, "" if theirs == ours else f", and Firedrake {theirs} wrote it")

    def _compare_format_1(self, record: Record) -> None:
        self._refuse([name for name in self._identity.terms if name not in format1.TERMS])
        stored = record["problem"]
        present = self._probe()
        differences = format1.differences(stored, present)
        name = "the start time"
        if not differences and name in stored and not self._identity.same_numbers([present[name]], [stored[name]]):
            differences = [name]
        self._refuse(differences)

    def _copies(self, record: Record) -> tuple[Reader, Record]:
        """Format 1 has no arrays of its own, so they are made from Firedrake's copies."""
        arrays = Arrays(self.comm)
        fields = {}
        with copies.InertFile(str(self.path), self.mesh, self._copied) as file:
            cells = Cells(file.load_mesh(record["mesh"]))
            for name in self._copied:
                function = file.load_function(cells.mesh, name)
                fields[name] = Field(cells, function.function_space(), function.dat).store(arrays)
        return Reader(Stored(arrays.own.__getitem__, self.comm), self._identity), record | {"fields": fields}

    def _load(self, reader: Reader, record: Record) -> None:
        """All the data, or none."""
        stored = record["numbers"] | record["fields"]

        def values(part: Part, entries: list[Any]) -> list[np.ndarray]:
            """Each entry is a list of numbers, or the record of a field."""
            if part.space is None:
                return [np.array(entry) for entry in entries]
            field = self._field(part)
            return [field.load(reader.pairing(field.cells, entry), entry).ravel() for entry in entries]

        single = {name: values(part, [stored[self._stored_as[name]]]) for name, part in self._parts.items()}
        steps = {name: values(series.part, self._steps(name, stored)) for name, series in self._series.items()}
        for name, part in self._parts.items():
            part.dat.data.flat[:] = single[name][0]
        for name, series in self._series.items():
            if series.values.size:  # a Real field is rank 0's alone
                series.values[:] = steps[name]

    def _steps(self, name: str, stored: Record) -> list[Any]:
        """The entries of a series."""
        series = self._series[name]
        steps = range(len(series.values))
        if self.version == 2:
            return [stored[f"{name}_step{n}_0"] for n in steps]
        if series.part.space is None:
            return [stored[name][n] for n in steps]
        return [record_of_step(stored[name], n) for n in steps]

    def _refuse(self, differences: list[str], note: str = "") -> None:
        if differences:
            raise self.refusal(f"belongs to another problem: it differs in {', '.join(_decisive(differences))}{note}")

    def refusal(self, why: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.name}' {why}. It is left untouched. "
            "To start afresh, remove it or name another file."
        )


def _decisive(differences: list[str]) -> list[str]:
    decisive = [name for name in DECISIVE if name in differences]
    return decisive[:1] or differences
