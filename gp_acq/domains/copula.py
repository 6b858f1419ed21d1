"""Inputs that are correlated through their normal scores."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from gp_acq._checks import as_array
from gp_acq.reading.points import read_unbound
from gp_acq.reading.table import Table


class Copula:
    """A Gaussian one, with a `d x d` correlation `matrix`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        try:
            self._factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError(
                "These correlations cannot all hold: their matrix is not positive definite, with a "
                f"least eigenvalue of {np.linalg.eigvalsh(matrix)[0]:.2g}. A pair that is left out "
                "has 0. Weaken some, or give the others that they imply."
            ) from None

    @classmethod
    def given(cls, correlation: Any, names: Sequence[str], categories: list[int]) -> Self | None:
        """From a `Space`'s keyword, or `None` if that correlates nothing."""
        if correlation is None:
            return None
        if isinstance(correlation, Mapping):
            matrix = _of_pairs(correlation, names)
        else:
            matrix = _of_matrix(correlation, names)
        between = matrix - np.eye(len(names))
        if not (abs(between) < 1).all():
            raise ValueError(
                "Each correlation must lie strictly between -1 and 1. For inputs that are tied "
                "exactly, keep one and compute the other in the simulator."
            )
        if labelled := [names[j] for j in categories if between[j].any()]:
            raise ValueError(
                f"{labelled[0]!r} is a category, which has no order to be correlated in. Give a "
                "table of samples as the measure instead."
            )
        return cls(matrix) if between.any() else None

    def coupled(self, P: np.ndarray) -> np.ndarray:
        """From `n x d` independent uniform numbers to correlated ones."""
        return ndtr(ndtri(P.clip(1e-300, 1 - 1e-16)) @ self._factor.T)

    def described(self, names: Sequence[str]) -> str:
        """The pairs that are correlated."""
        pairs = zip(*np.triu(self.matrix, 1).nonzero(), strict=True)
        said = (f"{names[i]} with {names[j]} {self.matrix[i, j]:.6g}" for i, j in pairs)
        return f"correlation of {', '.join(said)}"


def _of_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    places = {key: j for j, name in enumerate(names) for key in (name, j)}
    matrix = np.full((len(names), len(names)), np.nan)
    for pair, given in pairs.items():
        known = isinstance(pair, tuple) and len(pair) == 2 and set(pair) <= places.keys()
        if not known or places[pair[0]] == places[pair[1]]:
            raise ValueError(
                f"Each key of correlation must be a pair of two of the inputs {list(names)}, as in "
                f"{{('a', 'b'): 0.9}}, not {pair!r}."
            )
        (i, j), value = (places[key] for key in pair), as_array(given, "correlation")
        if value.shape or np.isnan(value) or not (np.isnan(matrix[i, j]) or matrix[i, j] == value):
            raise ValueError(f"The correlation of {pair} must be one number, given once.")
        matrix[i, j] = matrix[j, i] = value
    np.fill_diagonal(matrix, 1.0)
    return np.nan_to_num(matrix)


def _of_matrix(given: Any, names: Sequence[str]) -> np.ndarray:
    numbers, columns = read_unbound(given, "correlation")
    matrix, d = as_array(numbers, "correlation"), len(names)
    square = matrix.shape == (d, d)
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(
            f"correlation must be a dict by pairs of inputs, or a symmetric {d} x {d} matrix with "
            "ones on its diagonal."
        )
    if columns:  # As a frame's corr() has.
        order = Table("correlation", columns, ()).places(names)
        matrix = matrix[np.ix_(order, order)]
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    return matrix
