"""The comparison of what a file holds with what is present."""

from __future__ import annotations

import json

from fem_control.io.checkpoints.arrays import Record, Stored
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.graph import Datum, Term
from fem_control.io.checkpoints.identity import Identity
from fem_control.io.checkpoints.pairing import OtherMesh, Pairing
from fem_control.linalg.parallel import anywhere


class Reader:
    """It pairs two meshes once, and compares a datum once."""

    def __init__(self, stored: Stored, identity: Identity) -> None:
        self._stored = stored
        self._identity = identity
        self._pairings: dict[tuple[Cells, str], Pairing | None] = {}
        self._verdicts: dict[tuple[Datum, str], bool] = {}

    def pairing(self, cells: Cells, record: Record) -> Pairing:
        key = cells, record["mesh"]["numbers"]
        if key not in self._pairings:
            self._pairings[key] = None  # if the next line raises
            self._pairings[key] = Pairing(cells, self._stored, record["mesh"])
        pairing = self._pairings[key]
        if pairing is None:
            raise OtherMesh
        return pairing

    def differences(self, stored: Record, present: dict[str, Term]) -> list[str]:
        """The names of the terms that differ, or that only one of the two has."""
        both = stored.keys() & present.keys()
        return [name for name in stored | present if name not in both or not self._same(stored[name], present[name])]

    def _same(self, stored: Record, term: Term) -> bool:
        if stored["structure"] != term.structure:
            return False
        numbers = self._identity.same_numbers(term.numbers, stored["numbers"])
        if anywhere(not numbers, self._stored.comm):
            return False
        return all(self._agrees(datum, record) for datum, record in zip(term.data, stored["data"], strict=True))

    def _agrees(self, datum: Datum, record: Record) -> bool:
        key = datum, json.dumps(record)
        if key not in self._verdicts:
            try:
                self._verdicts[key] = datum.agrees(self.pairing(datum.cells, record), record)
            except OtherMesh:
                self._verdicts[key] = False
        return self._verdicts[key]
