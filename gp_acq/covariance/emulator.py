"""A whole model as the criteria see it: weighted components, and the points that it accepts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.models.multitask import MultiTaskGP
from torch import Tensor

from gp_acq._checks import as_points, as_tensor, check_choice, working_dtype
from gp_acq._torch import on_device
from gp_acq.covariance.component import Component, Noise, NoiseLike
from gp_acq.covariance.members import discrete_columns, training_inputs
from gp_acq.covariance.prior import name_tasks
from gp_acq.covariance.reading import read_parts
from gp_acq.domains import Domain, Pool, as_domain, distinct


@dataclass(frozen=True)
class Runs:
    """What a model says about its inputs. Reading this factors nothing."""

    dtype: torch.dtype
    """The model's dtype, which results have."""
    like: Tensor
    """An empty tensor with the device and the dtype to work in."""
    X: Tensor | None
    """The `n x d` runs made, in the user's units, if the model keeps them."""
    task_column: int | None
    """For a multi-task model, the column that points may leave out."""
    output_tasks: list[int]
    discrete: set[int]
    """The columns that hold categories or tasks."""

    def check_width(self, width: int, name: str) -> None:
        """Refuse points that do not have the model's inputs."""
        if self.X is None:
            return
        dim = self.X.shape[1]
        if width != dim and (self.task_column is None or width != dim - 1):
            without = "" if self.task_column is None else f", or {dim - 1} without the task"
            raise ValueError(f"The model has {dim} inputs{without}, but {name} has {width}.")

    def points(self, points: Any, name: str, allow_empty: bool = False) -> Tensor:
        """Check `n x d` points, and return a copy to work with."""
        points = as_points(points, name, like=self.like, allow_empty=allow_empty)
        self.check_width(points.shape[1], name)
        return points.clone()

    def pending(self, X_pending: Any) -> Tensor | None:
        """Check the runs under way. There may be none."""
        if X_pending is None or (isinstance(X_pending, list | tuple) and not X_pending):
            return None
        return self.points(X_pending, "X_pending", allow_empty=True)

    def domain(self, domain: Any, name: str = "domain") -> Domain:
        """Check a domain. Categories and tasks cannot vary continuously in it."""
        domain = as_domain(domain)
        self.check_width(domain.dim, name)
        columns = self.discrete
        if self.X is not None and self.task_column is not None and domain.dim < self.X.shape[1]:
            columns = _renumbered(columns, self.task_column)
        lower, upper = domain.bounds
        varying = sorted(i for i in columns if i < domain.dim and lower[i] < upper[i])
        if varying and not isinstance(domain, Pool):
            raise ValueError(
                f"Inputs {varying} are categories or tasks, but {name} lets them vary "
                "continuously. Use a Pool, or give the criterion its points and call "
                "optimize_acqf_mixed."
            )
        return domain

    def taken(self, width: int, pending: Tensor | None = None, made: bool = True) -> Tensor:
        """The runs `made` and `pending`, for points of this `width`.

        Points without a task column stand for the output tasks, so other tasks' runs do not count.
        """
        known = [X for X in (self.X if made else None, pending) if X is not None]
        for i, X in enumerate(known):
            if self.task_column is not None and X.shape[1] != width:
                if X.shape[1] < width:
                    known[i] = name_tasks(X, X.new_tensor(self.output_tasks), self.task_column)
                else:
                    known[i] = _without_tasks(X, self.task_column, self.output_tasks)
        return torch.cat([self.like.new_zeros(0, width), *known])


def read_runs(model: Model) -> Runs:
    """Read where a model has been run."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch Model, not a {type(model).__name__}.")
    leaves = list(_leaves(model))
    multi_task = all(isinstance(leaf, MultiTaskGP) for leaf in leaves)
    designs, discrete = [], set()
    for leaf in leaves:
        X, columns = training_inputs(leaf), discrete_columns(leaf)
        if X is not None and isinstance(leaf, MultiTaskGP) and not multi_task:
            X = _without_tasks(X, leaf._task_feature, leaf._output_tasks)
            columns = _renumbered(columns, leaf._task_feature)
        designs += [] if X is None else [X]
        discrete |= columns
    floats = (
        t for t in chain(designs, model.parameters(), model.buffers()) if t.is_floating_point()
    )
    example = next(floats, torch.zeros(0, dtype=torch.float64, device="cpu"))
    like = example.new_zeros(0, dtype=working_dtype(example.device))
    if len({X.shape[1] for X in designs}) > 1:
        raise UnsupportedError("The models of a list must all take the same inputs.")
    X = designs[0].to(like) if designs else None
    if X is not None and not all(torch.equal(designs[0], other) for other in designs):
        X = distinct(torch.cat(designs).to(like))
    first = leaves[0]
    if multi_task and isinstance(first, MultiTaskGP):
        return Runs(example.dtype, like, X, first._task_feature, first._output_tasks, discrete)
    return Runs(example.dtype, like, X, None, [], discrete)


def read_model(
    model: Model,
    *,
    noise: NoiseLike = None,
    trend: str | None = None,
    posterior_transform: PosteriorTransform | None = None,
) -> tuple[Runs, list[Component]]:
    """Factor a model once, as it is now, into components. The model is left as it was."""
    check_choice(trend, "trend", (None, "constant", "linear"))
    runs, leaves = read_runs(model), list(_leaves(model))
    m = sum(leaf.num_outputs for leaf in leaves)
    weights = _weights(posterior_transform, m, runs.like)
    user_noise = None if noise is None else Noise(noise, m, runs.like, runs.dtype)
    components, first = [], 0
    for leaf in leaves:
        with torch.no_grad(), on_device(runs.like.device):
            parts = read_parts(leaf, runs.like, trend)
        for covariance, own, stds, weight in parts:
            outputs = range(first + own.start, first + own.stop)
            scale = 1 / stds if weights is None and m > 1 else torch.ones_like(stds)
            mix = None if weights is None else weights[outputs.start : outputs.stop]
            if mix is not None and not mix.any():
                continue
            if mix is not None and len(mix) == 1:
                weight, mix = weight * mix.item() ** 2, None
            components.append(Component(covariance, outputs, scale, weight, mix, user_noise))
        first += leaf.num_outputs
    return runs, components


def _without_tasks(X: Tensor, column: int, tasks: list[int]) -> Tensor:
    """The runs of these `tasks`, without the `column` that names them."""
    X = X[torch.isin(X[:, column], X.new_tensor(tasks))]
    return torch.cat([X[:, :column], X[:, column + 1 :]], -1)


def _renumbered(columns: set[int], dropped: int) -> set[int]:
    return {i - (i > dropped) for i in columns - {dropped}}


def _leaves(model: Model) -> Iterator[Model]:
    if isinstance(model, ModelList):
        for member in model.models:
            yield from _leaves(cast(Model, member))
    else:
        yield model


def _weights(transform: PosteriorTransform | None, m: int, like: Tensor) -> Tensor | None:
    if transform is None:
        return None
    if not isinstance(transform, ScalarizedPosteriorTransform):
        raise UnsupportedError(
            "posterior_transform must be a ScalarizedPosteriorTransform or None, "
            f"not a {type(transform).__name__}."
        )
    weights = as_tensor(transform.weights, "posterior_transform.weights", like).detach().clone()
    if weights.shape != (m,) or not weights.any():
        raise ValueError(
            f"posterior_transform needs one weight for each of the model's {m} outputs, not all "
            f"of them zero, but has {weights.tolist()}."
        )
    return weights
