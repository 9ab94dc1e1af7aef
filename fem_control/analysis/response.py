"""How some of the user's functions change with the controls, to first order, in one copy of the block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake import Function

from fem_control.analysis.covariance import Covariance
from fem_control.analysis.prior import Reported
from fem_control.discretisation.copies import Copies
from fem_control.kkt.values import Values, function
from fem_control.linalg.parallel import anywhere


class Response:
    """A linear map M from the controls' unknowns, with a row for each degree of freedom of the ``reported``."""

    def __init__(self, covariance: Covariance, copies: Copies, n: int, reported: Sequence[Reported]) -> None:
        self._covariance = covariance
        self._copies = copies
        self._n = n
        self._reported = reported
        self._fields = [field for each in reported for field in each.fields]
        self.rows = sum(field.size for field in self._fields)
        generic = np.random.default_rng(0).uniform(1, 2, self.rows)
        on_states = self._gradient(generic)[covariance.space.s]
        self._needs_states = anywhere(on_states.any(), copies.model.comm)

    def forth(self, X: np.ndarray) -> np.ndarray:
        """M X."""
        space = self._covariance.space
        states = self._covariance.states(X) if self._needs_states else None
        Y = np.empty((self.rows, X.shape[1]), order="F")
        dz = np.zeros(len(self._copies.z))
        for j in range(X.shape[1]):
            dz[space.u] = X[:, j]
            if states is not None:
                dz[space.s] = states[:, j]
            Y[:, j] = self.joined(self._copies.changes(dz, self._n, self._fields))
        return Y

    def back(self, Y: np.ndarray) -> np.ndarray:
        """Mᵀ Y."""
        return np.column_stack([self._covariance.reduce(self._gradient(y)) for y in Y.T])

    def joined(self, values: Values) -> np.ndarray:
        """One column from the values of each field. A field that has none is zero."""
        return np.concatenate([values.get(field, np.zeros(field.size)) for field in self._fields])

    def split(self, column: np.ndarray) -> Values:
        ends = np.cumsum([field.size for field in self._fields])
        return dict(zip(self._fields, np.split(column, ends[:-1]), strict=True))

    def functions(self, column: np.ndarray) -> tuple[Function, ...]:
        """New ones."""
        values = self.split(column)
        return tuple(
            function(like.function_space(), [values[field] for field in fields], like.name())
            for like, fields in self._reported
        )

    def _gradient(self, column: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(self._copies.z))
        self._copies.add(self.split(column), self._n, gradient)
        return gradient
