"""A whole model as it was at one moment: its runs, the points it accepts, and its components."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import one_hot

from gp_acq._checks import as_points, as_tensor, check_choice, working_dtype
from gp_acq._linalg import blocks
from gp_acq._torch import constant, on_device, without_column
from gp_acq.covariance import unpacking
from gp_acq.covariance.component import Component, GivenNoise, NoiseLike
from gp_acq.covariance.factoring import factor_model
from gp_acq.covariance.gradient import interpolating
from gp_acq.covariance.prior import frozen_kernel, name_tasks
from gp_acq.domains import Domain, as_domain, distinct


class Snapshot:
    """A model, read once. What takes a model takes its snapshot too, and reads nothing again.

    The runs are read at once, and factored when they are first needed. The model is not changed.

    Attributes:
        dtype: The model's dtype, which results have.
        like: An empty tensor with the device and the dtype to work in.
        X: The `n x d` runs made, in the user's units, if the model keeps them.
        task_column: For a multi-task model, the column that points may leave out.
        discrete: The columns that hold categories or tasks.
    """

    model: Any = None
    task_column: int | None = None
    output_tasks: Sequence[int] = ()
    discrete: frozenset[int] = frozenset()
    _leaves: Sequence[tuple[Model, Tensor | None]] = ()
    _whole: Sequence[int] = ()
    _one_hot: Sequence[range] = ()

    @constant()
    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            hint = " Pass its `.model`." if hasattr(type(model), "model") else ""
            raise TypeError(f"model must be a BoTorch Model, not a {type(model).__name__}.{hint}")
        example = unpacking.example_tensor(model)
        leaves: list[Any] = list(unpacking.leaves(model))
        self.model, self.dtype = model, example.dtype
        self.like = example.new_zeros(0, dtype=working_dtype(example.device))
        if all(isinstance(leaf, MultiTaskGP) for leaf in leaves):
            self.task_column, self.output_tasks = leaves[0]._task_feature, leaves[0]._output_tasks
        self._whole, self._one_hot = unpacking.rounded_columns(leaves[0])
        runs = map(unpacking.training_inputs, leaves)
        copies = (None if X is None else X.to(self.like, copy=True) for X in runs)
        self._leaves = list(zip(leaves, copies, strict=True))

        designs = []
        for leaf, X in self._leaves:
            columns = unpacking.discrete_columns(leaf, X)
            if X is not None and isinstance(leaf, MultiTaskGP) and self.task_column is None:
                X = _without_tasks(X, leaf._task_feature, leaf._output_tasks)
                columns = _renumbered(columns, leaf._task_feature)
            if X is not None:
                designs.append(X)
            self.discrete |= columns
        self.X = _all_runs(designs)

    @staticmethod
    def of(model: "Model | Snapshot") -> "Snapshot":
        """The snapshot of a model, or a snapshot as it is."""
        return model if isinstance(model, Snapshot) else Snapshot(model)

    @property
    def size(self) -> int:
        """About how many rows its covariance has: the runs, and any gradients."""
        targets = [getattr(leaf, "train_targets", None) for leaf, _ in self._leaves]
        rows = [target.shape[-1] for target in targets if target is not None]
        return max([0 if self.X is None else len(self.X), *rows])

    @cached_property
    @constant()
    def factored(self) -> list[Component]:
        """The components before any keyword, each scored on its standardized scale."""
        components, first = [], 0
        for leaf, X in self._leaves:
            with on_device(self.like.device):
                for own in factor_model(leaf, X, self.like):
                    outputs = range(first + own.outputs.start, first + own.outputs.stop)
                    components.append(replace(own, outputs=outputs))
            first += leaf.num_outputs
        return components

    @property
    def num_outputs(self) -> int:
        """How many outputs the model has, m."""
        return self.factored[-1].outputs.stop

    @constant()
    def components(
        self,
        *,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> list[Component]:
        """The independent parts, one for each output and ensemble member, under these keywords."""
        check_choice(trend, "trend", (None, "constant", "linear"))
        m = self.num_outputs
        weights = _weights(posterior_transform, m, self.like)
        user_noise = None if noise is None else GivenNoise(noise, m, self.like, self.dtype)
        components = []
        for part in self.factored:
            mix = None if weights is None else weights[part.outputs.start : part.outputs.stop]
            if mix is not None and not mix.any():
                continue
            part.covariance.warn_of_jitter()
            if weights is not None or m == 1:
                part = replace(part, scale=torch.ones_like(part.scale))
            if mix is not None and len(mix) == 1:  # A lone output's weight only scales it.
                part = replace(part, weight=part.weight * mix.item() ** 2)
                mix = None
            covariance = part.covariance if trend is None else part.covariance.with_trend(trend)
            components.append(replace(part, covariance=covariance, mix=mix, user_noise=user_noise))
        return components

    def mean(self, X: Tensor) -> Tensor:
        """The `n x m` posterior means at `n x d` points, averaged over an ensemble."""
        return self._by_output(X, lambda part, x: part.mean(x))

    def noise(self, X: Tensor) -> Tensor:
        """The `n x m` noise variances of the outputs of new runs at `n x d` points."""
        return self._by_output(X, lambda part, x: part.noise(x[:, None])[:, : len(part.outputs)])

    def _by_output(self, X: Tensor, compute: Callable[[Component, Tensor], Tensor]) -> Tensor:
        columns: dict[range, Tensor] = {}
        for part in self.factored:
            values = torch.cat([compute(part, x) for x in blocks(X, part.covariance.size)])
            columns[part.outputs] = part.weight * values + columns.get(part.outputs, 0)
        return torch.cat(list(columns.values()), -1)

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
        columns = set(self.discrete)
        if self.X is not None and self.task_column is not None and domain.dim < self.X.shape[1]:
            columns = _renumbered(columns, self.task_column)
        if varying := sorted(i for i in columns if i < domain.dim and domain.continuous[i]):
            raise ValueError(
                f"Inputs {varying} are categories or tasks, but {name} lets them vary "
                "continuously. Use a Space or a Pool, or give the criterion its points and call "
                "optimize_acqf_mixed."
            )
        return domain

    def snap(self, X: Tensor) -> Tensor:
        """The valid `... x d` rows that a model which rounds some inputs takes these for."""
        if self._whole or self._one_hot:
            X = X.clone()
            X[..., self._whole] = X[..., self._whole].round()
            for group in self._one_hot:
                X[..., group] = one_hot(X[..., group].argmax(-1), len(group)).to(X)
        return X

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


class KernelSnapshot(Snapshot):
    """The GP with mean zero and this kernel that has seen the `n x d` design without noise."""

    @constant()
    def __init__(self, kernel: Kernel, design: Tensor) -> None:
        X = design.to(working_dtype(design.device), copy=True)
        self.dtype, self.X, self.like = design.dtype, X, X.new_zeros(0)
        self.covariance = interpolating(frozen_kernel(kernel, X), X)
        self.factored = [Component(self.covariance, _zeros, outputs=range(1), scale=X.new_ones(1))]


def snapshot_for(model: Model | Kernel, design: Any) -> Snapshot:
    """That of a model, or of a bare kernel at the points of a `design`."""
    if isinstance(model, Kernel) == (design is None):
        raise ValueError("Give a model, which has its own runs, or a kernel and a design.")
    if isinstance(model, Kernel):
        return KernelSnapshot(model, as_points(design, "design"))
    return Snapshot(model)


def _zeros(X: Tensor) -> Tensor:
    return torch.zeros_like(X[:, :1])


def _all_runs(designs: list[Tensor]) -> Tensor | None:
    """The runs that the models of a list share, or if those differ the distinct ones of all."""
    if not designs:
        return None
    if len({X.shape[1] for X in designs}) > 1:
        raise UnsupportedError("The models of a list must all take the same inputs.")
    if all(torch.equal(designs[0], other) for other in designs[1:]):
        return designs[0]
    return distinct(torch.cat(designs))


def _without_tasks(X: Tensor, column: int, tasks: Sequence[int]) -> Tensor:
    """The runs of these `tasks`, without the `column` that names them."""
    return without_column(X[torch.isin(X[:, column], X.new_tensor(tasks))], column)


def _renumbered(columns: set[int], dropped: int) -> set[int]:
    """The indices that these columns have once one is `dropped`."""
    return {i - 1 if i > dropped else i for i in columns - {dropped}}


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
