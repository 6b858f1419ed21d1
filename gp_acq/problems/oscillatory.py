"""Genz's oscillatory function."""

import math
from collections.abc import Sequence
from typing import Any

from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from gp_acq._checks import as_count

_BECK_GUILLAS = {
    4: ((1.85, 2.51, 1.94, 2.70), 0.43),
    8: ((0.14, 1.69, 0.81, 1.73, 2.10, 0.42, 0.14, 1.97), 0.4),
}


class GenzOscillatory(SyntheticTestFunction):
    """cos(c·x + 2πw) on the unit cube.

    Args:
        dim: The number of inputs. For 4 and 8, c and w default to those of Beck and Guillas,
            section 5.1. Otherwise the c are equal and sum to 9, and w is 0.4.
        c: One frequency for each input.
        w: The phase, in turns.
        **keywords: `noise_std`, `negate`, `bounds` and `dtype`, as for BoTorch's test functions.
    """

    def __init__(
        self,
        dim: int = 4,
        *,
        c: Sequence[float] | None = None,
        w: float | None = None,
        **keywords: Any,
    ) -> None:
        self.dim = as_count(dim, "dim")
        default_c, default_w = _BECK_GUILLAS.get(dim, ((9 / dim,) * dim, 0.4))
        self.c = [float(value) for value in (default_c if c is None else c)]
        self.w = default_w if w is None else w
        if len(self.c) != dim:
            raise ValueError(
                f"c needs one frequency for each of {dim} inputs, but has {len(self.c)}."
            )
        self.continuous_inds = list(range(dim))
        self._bounds = [(0.0, 1.0)] * dim
        super().__init__(**keywords)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X @ X.new_tensor(self.c) + 2 * math.pi * self.w).cos()
