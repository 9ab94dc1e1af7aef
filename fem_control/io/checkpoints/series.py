"""One field at each step of a horizon or in each scenario, which a checkpoint keeps as one array."""

from __future__ import annotations

import numpy as np
from firedrake import Function

from fem_control.io.checkpoints import reference
from fem_control.io.checkpoints.arrays import Arrays, Record, layer
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.values import Field, parts_of
from fem_control.problem.aliases import Space
from fem_control.problem.functions import read, write


class Series:
    """Row n of ``values`` has this rank's degrees of freedom at step n. The space is not mixed."""

    def __init__(self, space: Space, steps: int) -> None:
        self._function = Function(space)
        (self.part,) = parts_of(self._function)
        self.values = np.zeros((steps, len(read(self._function))))

    def store(self, cells: Cells, arrays: Arrays) -> Record:
        """If the space is not Real. ``record_of_step`` gives that of each step, as a ``Field`` has it."""
        space = self.part.space
        record = _stacked(cells, space, self.values, arrays)
        if reference.depends_on_geometry(reference.element_of(space)):
            samples = [self._samples(cells, values) for values in self.values]
            record["samples"] = _stacked(cells, samples[0].space, np.array([each.owned for each in samples]), arrays)
        return record

    def _samples(self, cells: Cells, values: np.ndarray) -> Field:
        write(self._function, values)
        samples = Field(cells, *self.part).samples
        assert samples is not None
        return samples


def _stacked(cells: Cells, space: Space, values: np.ndarray, arrays: Arrays) -> Record:
    by_node = values.reshape(len(values), space.node_set.size, space.block_size)
    return {"mesh": cells.store(arrays), "nodes": arrays.add(cells.table(space)), "values": arrays.stack(by_node)}


def record_of_step(record: Record, n: int) -> Record:
    found = record | {"values": layer(record["values"], n)}
    if "samples" in record:
        found["samples"] = record_of_step(record["samples"], n)
    return found
