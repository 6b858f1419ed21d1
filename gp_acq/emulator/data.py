"""The runs that an emulator learns from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gp_acq._checks import as_array, as_points, as_results, as_tensor, working_dtype
from gp_acq._files import Record
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.emulator.curves import Basis, varies
from gp_acq.emulator.reduction import choose_basis
from gp_acq.models.fit import fitting
from gp_acq.models.fitting.observations import Observations, split_outputs
from gp_acq.reading import Names


@dataclass(frozen=True)
class Data:
    """Checked runs, on the domain's device and in the dtype to work in.

    Where an output has no value, Y is NaN. With a `basis`, the GPs model its components.
    """

    X: Tensor
    Y: Tensor
    domain: Domain
    noise: Tensor | str | None
    dY: Tensor | None
    names: Names
    basis: Basis | None = None

    @classmethod
    @constant()
    def checked(
        cls,
        X: Any,
        Y: Any,
        domain: Domain,
        noise: Any,
        dY: Any,
        names: Names | None = None,
        partial: bool = False,
    ) -> Self:
        """From what a user gave. Only if `partial` may an output lack values."""
        device = X.device if isinstance(X, Tensor) else domain.bounds.device
        like = torch.zeros(0, dtype=working_dtype(device), device=device)
        X = as_points(X, "X", domain.dim, like=like).clone()
        domain.check(X)
        gaps = None
        if partial:
            Y = as_array(Y, "Y")
            gaps = ~np.isfinite(Y)
            Y, noise, dY = _filled(Y, gaps), _filled(noise, gaps), _filled(dY, gaps)
        Y, dY = as_results(X, Y, dY)
        if gaps is not None:
            Y = Y.masked_fill(Y.new_tensor(gaps).bool().view_as(Y), math.nan)
        if (fewest := int((~Y.isnan()).sum(0).min())) < 2:
            raise ValueError(f"An emulator needs at least 2 runs of each output, but has {fewest}.")
        if not isinstance(noise, str | None):
            noise = as_tensor(noise, "noise", like).detach().clone()
        dY = None if dY is None else dY.clone()
        return cls(X, Y.clone(), domain, noise, dY, names or Names())

    def reduced(self, components: int | str | None) -> Self:
        """With the basis that this keyword asks for. Gradients rule it out."""
        if self.dY is None:
            warps = not (isinstance(self.noise, Tensor) and self.noise.any())
            with fitting(self.X):
                return replace(
                    self, basis=choose_basis(self.X, self.Y, self.domain, components, warps)
                )
        if components not in ("auto", None):
            raise ValueError("Components cannot carry gradients. Pass components=None.")
        return self

    def modelled(self, Y: Tensor) -> Tensor:
        """What the GPs see of `k x m` results."""
        return Y if self.basis is None else self.basis.scores(Y)

    @cached_property
    def outputs(self) -> list[Observations]:
        """Each output, or component, as its model sees it."""
        Y, noise, basis = self.modelled(self.Y), self.noise, self.basis
        with fitting(self.X):
            if basis is not None and isinstance(noise, Tensor):
                rows = noise.reshape(len(noise) if noise.ndim else 1, -1)
                noise = (rows / basis.scale**2) @ basis.vectors.square().T
            outputs = split_outputs(self.X.clone(), Y.nan_to_num(), self.dY, noise)
            return [
                Observations(output.at(~y.isnan())._replace(clips=basis is None), self.domain)
                for output, y in zip(outputs, Y.T, strict=True)
            ]

    @cached_property
    def spread(self) -> Tensor:
        """The standard deviation of each of the m outputs, or 0 if only rounding varies it.

        With a fidelity, it is that of the last level.
        """
        if self.basis is None:
            return torch.stack([data.spread for data in self.outputs]) * self.varies
        Y = self.Y[self.domain.at_last_level(self.X)]
        return Y.std(0) * varies(Y)

    @cached_property
    def varies(self) -> Tensor:
        """For each of `outputs`, whether it does by more than rounding."""
        return self.Y.new_tensor([not data.output.is_constant() for data in self.outputs]).bool()

    def stored(self) -> Record:
        """The arrays as JSON data."""
        arrays = {name: getattr(self, name) for name in ("X", "noise", "dY")}
        stored = {name: v.tolist() if isinstance(v, Tensor) else v for name, v in arrays.items()}
        stored |= {"Y": with_nulls(self.Y), "names": self.names._asdict()}
        return stored | ({} if self.basis is None else {"basis": self.basis.stored()})


def with_nulls(values: Tensor) -> list[list[float | None]]:
    """A matrix as JSON data, which has no NaN."""
    return [[None if math.isnan(x) else x for x in row] for row in values.tolist()]


def _filled(values: Any, gaps: np.ndarray) -> Any:
    """What goes with each result, with 0 where there is none."""
    if isinstance(values, str | None):
        return values
    if (array := as_array(values, "noise and dY")).shape[: gaps.ndim] != gaps.shape:
        return values
    array[gaps] = 0
    return array
