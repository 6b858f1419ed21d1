"""Ax's search space as a measure, and its metrics' scales. Both are read from Ax's own call.

Ax hands a constructor the bounds alone, and no hook gives more.
"""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from scipy.optimize import LinearConstraint
from torch import Tensor

from gp_acq.covariance import Snapshot
from gp_acq.domains import Box, Domain, Region, Space

Linear = tuple[Tensor, Tensor]
"""A and b, of A x ≤ b or of A x = b."""


class SearchSpace(NamedTuple):
    """What Ax knows beyond the bounds. The runs cannot tell integers from floats that are whole.

    Attributes:
        digest: Its `SearchSpaceDigest`, if Ax is calling.
        logarithmic: The columns of ranges on a log scale.
    """

    digest: Any = None
    inequalities: Linear | None = None
    equalities: Linear | None = None
    logarithmic: tuple[int, ...] = ()

    @classmethod
    def of(cls, bounds: object) -> "SearchSpace":
        """The one with these very `bounds`."""
        for frame in _callers():
            if {"search_space_digest", "torch_opt_config"} <= set(frame.f_code.co_varnames):
                digest = frame.f_locals.get("search_space_digest")
                config = frame.f_locals.get("torch_opt_config")
                if getattr(digest, "bounds", None) is bounds:
                    inequalities = getattr(config, "linear_constraints", None)
                    equalities = getattr(config, "equality_constraints", None)
                    return cls(digest, inequalities, equalities, _logarithmic(digest))
        return cls()


class ValidSettings(Domain):
    """The uniform measure on the valid settings in a box.

    Attributes:
        levels: The values of each integer, ordered choice, category or task.
        groups: The one-hot columns of each unordered choice.
        constraints: Ax's parameter constraints.
    """

    def __init__(self, bounds: Tensor, snapshot: Snapshot, space: SearchSpace) -> None:
        self.bounds, self._logarithmic = bounds, space.logarithmic
        levels = _levels(bounds, snapshot, space.digest)
        self.levels = {i: bounds.new_tensor(sorted(values)) for i, values in levels.items()}
        self.groups = _one_hot_groups(space.digest)
        self.constraints = _constraints(space)
        self.restricts = bool(self.levels or self.groups or self.constraints)

    @property
    def continuous(self) -> list[bool]:
        discrete = {*self.levels, *(i for group in self.groups for i in group)}
        return [varies and i not in discrete for i, varies in enumerate(super().continuous)]

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        cube = torch.stack([torch.zeros_like(self.bounds[0]), torch.ones_like(self.bounds[0])])
        if self.constraints:
            try:
                return self._settings(self._constrained(cube).sample(n, seed).to(cube))
            except ValueError:
                warnings.warn(
                    "Too few settings of the integers and choices meet Ax's constraints, so "
                    "accuracy is averaged over the whole box. List valid ones as mc_points.",
                    BotorchWarning,
                    stacklevel=2,
                )
        return self._settings(Box(cube).sample(n, seed))

    def _constrained(self, cube: Tensor) -> Domain:
        """The part of the unit cube whose settings meet the constraints."""
        involved = np.any([(each.A != 0).any(0) for each in self.constraints], axis=0)
        if any(involved[i] for i in self.levels):
            return Region(cube, self._obeys)
        lower, upper = self.bounds.cpu().double().numpy()
        scaled = [
            LinearConstraint(
                each.A * (upper - lower), each.lb - each.A @ lower, each.ub - each.A @ lower
            )
            for each in self.constraints
        ]
        return Space([(0, 1)] * self.dim, scaled)

    def _settings(self, U: Tensor) -> Tensor:
        X = self.from_unit(U)
        for column, values in self.levels.items():
            if column in self._logarithmic:  # Each integer counts by its share of the logarithm.
                index = torch.bucketize(X[:, column].contiguous(), (values[1:] + values[:-1]) / 2)
            else:
                index = (U[:, column] * len(values)).long().clamp_max(len(values) - 1)
            X[:, column] = values[index]
        for group in self.groups:
            chosen = (U[:, group[0]] * len(group)).long().clamp_max(len(group) - 1)
            X[:, group] = torch.nn.functional.one_hot(chosen, len(group)).to(X)
        return X

    def _obeys(self, U: Tensor) -> np.ndarray:
        X = self._settings(U).cpu().double().numpy()
        holds = np.ones(len(X), dtype=bool)
        for each in self.constraints:
            values = X @ each.A.T
            holds &= ((each.lb <= values) & (values <= each.ub)).all(1)
        return holds


def as_modelled(threshold: Any) -> list[float | None]:
    """If Ax is calling, each output's threshold on its model's scale, from a number or a dict."""
    if (adapter := _adapter()) is None:
        return []
    # Ax may hand the criterion a model of only some of its metrics.
    used = next((each._subset_idcs for each in _owners() if hasattr(each, "_subset_idcs")), None)
    metrics = adapter.outcomes if used is None else [adapter.outcomes[i] for i in used]
    given = threshold if isinstance(threshold, dict) else {metrics[0]: threshold}
    is_unclear = not isinstance(threshold, dict) and len(metrics) > 1
    if threshold is None or given.keys() - set(metrics) or is_unclear:
        raise ValueError(
            f"Give ContourIMSE a threshold, as a dict for some of the metrics {metrics}."
        )
    levels = np.array(list(given.values()), float)
    step = 1e-6 * np.abs(levels) + 1e-12
    below, at, above = (_transformed(adapter, list(given), levels + s) for s in (-step, 0, step))
    if clipped := [metric for metric in given if below[metric] == above[metric]]:
        warnings.warn(
            f"Ax's transforms clip the results of {clipped} before they reach the threshold, so "
            "another contour is sought. Leave Winsorize out of the generator's `transforms`.",
            BotorchWarning,
            stacklevel=2,
        )
    return [at.get(metric) for metric in metrics]


def _transformed(adapter: Any, metrics: list[str], levels: np.ndarray) -> dict[str, float]:
    from ax.core.observation import ObservationData

    data = [ObservationData(metrics, levels, np.zeros((len(metrics), len(metrics))))]
    for transform in adapter.transforms.values():
        data = transform._transform_observation_data(data)
    return data[0].means_dict


def _levels(bounds: Tensor, snapshot: Snapshot, digest: Any) -> dict[int, Any]:
    lower, upper = bounds.tolist()
    levels: dict[int, Any] = {}
    if snapshot.X is not None and len(lower) == snapshot.X.shape[1]:
        levels = {i: range(round(lower[i]), round(upper[i]) + 1) for i in snapshot.discrete}
    if digest is not None:
        levels |= digest.discrete_choices
    levels = {i: values for i, values in levels.items() if lower[i] < upper[i]}
    if snapshot.task_column in snapshot.discrete and snapshot.task_column in levels:
        levels[snapshot.task_column] = snapshot.output_tasks
    return levels


def _one_hot_groups(digest: Any) -> list[list[int]]:
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(digest.feature_names if digest is not None else ()):
        if "_OH_PARAM_" in name:
            groups.setdefault(name.rpartition("_OH_PARAM_")[0], []).append(column)
    return list(groups.values())


def _constraints(space: SearchSpace) -> list[LinearConstraint]:
    found = []
    for pair, is_equality in (space.inequalities, False), (space.equalities, True):
        if pair is not None:
            A, b = (part.cpu().double().numpy() for part in pair)
            found.append(LinearConstraint(A, b.ravel() if is_equality else -np.inf, b.ravel()))
    return found


def _logarithmic(digest: Any) -> tuple[int, ...]:
    if (adapter := _adapter()) is None:
        return ()
    ranges = adapter._search_space.range_parameters
    named = enumerate(digest.feature_names)
    return tuple(i for i, name in named if name in ranges and ranges[name].log_scale)


def _adapter() -> Any:
    """Ax's `Adapter` among the callers, if there is one."""
    found = (
        each for each in _owners() if hasattr(each, "outcomes") and hasattr(each, "transforms")
    )
    return next(found, None)


def _owners() -> list[Any]:
    """The objects of Ax whose methods are calling."""
    in_ax = (f for f in _callers() if f.f_globals.get("__name__", "").startswith("ax."))
    return [frame.f_locals.get("self") for frame in in_ax]


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        frame = frame.f_back
        yield frame
