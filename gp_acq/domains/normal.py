"""Independent Gaussian inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gp_acq._checks import as_count, as_tensor
from gp_acq._random import sobol
from gp_acq.domains.base import Domain, Marginals
from gp_acq.reading.points import read_unbound
from gp_acq.reading.table import Table


class Normal(Domain):
    """Independent Gaussian inputs. Its box, for search and scaling, is mean ± 5 std.

    Args:
        mean: The `d` means.
        std: The `d` standard deviations, or one for all.

    Example:
        >>> Normal(mean=[0, 100], std=[1, 2]).bounds.tolist()
        [[-5.0, 90.0], [5.0, 110.0]]
    """

    bounded = False
    stored_fields = ("mean", "std")

    def __init__(self, mean: Any, std: Any) -> None:
        mean, self.columns = _one_row(mean, "mean")
        std, names = _one_row(std, "std")
        if self.columns and names:
            header = Table("std", names, ())
            if header.has(self.columns[0]):  # Both have names, so match them by those.
                std = std[header.places(self.columns)]
        mean = torch.atleast_1d(as_tensor(mean, "mean").detach())
        std = torch.atleast_1d(as_tensor(std, "std", like=mean).detach())
        if mean.ndim != 1 or std.shape not in (mean.shape, (1,)):
            raise ValueError(
                "mean and std must each have one entry for each input, but have shapes "
                f"{tuple(mean.shape)} and {tuple(std.shape)}."
            )
        if (std <= 0).any():
            raise ValueError(f"std must be positive, not {std.tolist()}.")
        self.mean, self.std = mean.clone(), std.expand_as(mean).clone()
        self.bounds = torch.stack([mean - 5 * std, mean + 5 * std])

    @property
    def marginals(self) -> Marginals | None:
        """Gaussian, unless a subclass has changed the measure."""
        return Marginals(True, self.std) if type(self).sample is Normal.sample else None

    @property
    def scaling(self) -> Tensor:
        """A fitted kernel sees standard normal inputs."""
        return torch.stack([self.mean, self.mean + self.std])

    def supports(self, X: Tensor) -> Tensor:
        """Every point has, unless a subclass has changed the measure."""
        if self.marginals is None:
            return self.contains(X)
        return X.new_ones(X.shape[:-1], dtype=torch.bool)

    def described(self) -> list[str]:
        """Each input as SciPy would write it."""
        moments = zip(self.mean.tolist(), self.std.tolist(), strict=True)
        return [f"norm({mean:.12g}, {std:.12g})" for mean, std in moments]

    def fill_points(self, n: int) -> Tensor | None:
        """It has none."""
        raise ValueError(
            "A Normal domain is unbounded, so it has no fill distance for gamma to scale. "
            "Use a Box, Region or Pool, with measure=Normal(...) if that is where accuracy matters."
        )

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draw `n x d` scrambled Sobol points through the Gaussian quantile function."""
        tail = max(2.0**-31, torch.finfo(self.mean.dtype).eps)
        unit = sobol(as_count(n, "n"), self.dim, seed, self.mean).clamp(tail, 1 - tail)
        return self.mean + self.std * torch.special.ndtri(unit)


def _one_row(given: Any, what: str) -> tuple[Any, tuple[str, ...] | None]:
    """The values and any names. A table of one row or one column becomes a vector."""
    values, names = read_unbound(given, what)
    was_table = values is not given and np.ndim(values) == 2
    if was_table and 1 in np.shape(values):
        values = np.ravel(values)
    return values, names
