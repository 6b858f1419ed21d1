"""A model's prior covariance, between points in the user's units and in the outcome's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from gp_acq._checks import working_dtype
from gp_acq._torch import frozen_copy, on_device
from gp_acq.kernels.dense import DenseKernel


@dataclass(frozen=True)
class MemberTransform:
    """A model's input transform, as the member at `index` of its `batch` of GPs sees it."""

    module: Module | None = None
    batch: tuple[int, ...] = ()
    index: tuple[int, ...] = ()

    def __call__(self, X: Tensor) -> Tensor:
        """Map `... x d` points to the kernel's inputs."""
        if self.module is None:
            return X
        with on_device(X.device):
            inputs = self.own(self.module(X.flatten(0, -2)), 2)
        return inputs.reshape(*X.shape[:-1], inputs.shape[-1])

    def own(self, values: Tensor, ndim: int = 1) -> Tensor:
        """The member's part, with `ndim` dimensions, of values for the whole batch."""
        if values.ndim == ndim:
            return values
        return values.expand(*self.batch, *values.shape[-ndim:])[self.index]


class Prior:
    """k(x, x′) = variance · kernel(transform(x), transform(x′)), with one row for each run."""

    def __init__(self, kernel: Kernel, transform: MemberTransform, variance: float = 1.0) -> None:
        self.kernel, self.transform, self.variance = kernel, transform, variance
        self._dense = DenseKernel(kernel, variance)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x r x r′` covariance between the kernel's inputs `a` and `b`."""
        return _flattened(self._dense.against(b), a) if b.ndim == 2 else self._dense(a, b)

    def against(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        """The same as a function of `a`, for unbatched inputs `b` that are used many times."""
        if type(self).__call__ is not Prior.__call__:
            return partial(self, b=b)
        return partial(_flattened, self._dense.against(b))

    def diagonal(self, a: Tensor) -> Tensor:
        """The `... x r` variances at the kernel's inputs `a`."""
        return _flattened(self._dense.diagonal, a)

    def inputs(self, X: Tensor) -> Tensor:
        """The kernel's inputs for runs at `... x q x d` points."""
        return self.transform(X)

    def each_output(self, X: Tensor) -> Tensor:
        """The points at which the model's own methods give the outputs of runs at X."""
        return X

    def rows(self, X: Tensor) -> int:
        """How many rows each run at `... x d` points observes."""
        return 1

    def groups(self, X: Tensor) -> Tensor:
        """For each of the `... x r` rows, which of the model's noise levels it has."""
        rows = torch.arange(self.rows(X), device=X.device)
        return rows.repeat(*X.shape[:-2], X.shape[-2])

    def basis(self, X: Tensor, trend: str, origin: Tensor) -> Tensor:
        """The trend's `... x r x k` basis: 1, and for a linear trend x − origin."""
        ones = torch.ones_like(X[..., :1])
        return ones if trend == "constant" else torch.cat([ones, X - origin], -1)


class TaskPrior(Prior):
    """The prior of a `MultiTaskGP`.

    A run observes the task in its task column, or all `output_tasks` if it has no such column.
    `tasks` lists the known tasks in order, and `stds` gives the scale of each one's outcome.
    """

    def __init__(
        self,
        kernel: Kernel,
        transform: MemberTransform,
        *,
        dim: int,
        column: int,
        tasks: Tensor,
        output_tasks: Sequence[int],
        stds: Tensor,
    ) -> None:
        super().__init__(kernel, transform)
        self.dim, self.column, self.tasks, self.stds = dim, column, tasks, stds
        self.output_tasks = tasks.new_tensor(output_tasks)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self._std(a).unsqueeze(-1) * super().__call__(a, b) * self._std(b).unsqueeze(-2)

    def diagonal(self, a: Tensor) -> Tensor:
        return super().diagonal(a) * self._std(a).square()

    def inputs(self, X: Tensor) -> Tensor:
        return self.number_tasks(self.transform(self.each_output(X)))

    def number_tasks(self, inputs: Tensor) -> Tensor:
        """Replace each transformed input's task by its position in `tasks`, as the model does."""
        inputs = inputs.clone()
        inputs[..., self.column] = self.groups(inputs).to(inputs)
        return inputs

    def rows(self, X: Tensor) -> int:
        return 1 if X.shape[-1] == self.dim else len(self.output_tasks)

    def groups(self, X: Tensor) -> Tensor:
        named = self.each_output(X.detach())[..., self.column, None]
        # The slack lets a finite difference pass over the task column.
        known, position = ((named - self.tasks).abs() < 1e-3).max(-1)
        if not known.all():
            raise ValueError(
                f"Column {self.column} names the task, which must be one of "
                f"{self.tasks.tolist()}, not {named[~known][0].item():g}. Fix it with "
                "fixed_features or optimize_acqf_mixed, or leave the column out."
            )
        return position

    def basis(self, X: Tensor, trend: str, origin: Tensor) -> Tensor:
        """Each task has its own trend."""
        X = self.each_output(X)
        if len(origin) < self.dim:
            origin = self.each_output(origin[None])[0]
        others = [i for i in range(self.dim) if i != self.column]
        shared = super().basis(X[..., others], trend, origin[others])
        own = torch.eye(len(self.tasks), dtype=X.dtype, device=X.device)[self.groups(X)]
        return (own.unsqueeze(-1) * shared.unsqueeze(-2)).flatten(-2)

    def each_output(self, X: Tensor) -> Tensor:
        return X if X.shape[-1] == self.dim else name_tasks(X, self.output_tasks, self.column)

    def _std(self, inputs: Tensor) -> Tensor:
        return self.stds[inputs[..., self.column].long()]


def frozen_kernel(kernel: Any, like: Tensor) -> Kernel:
    """Check an unbatched kernel, and copy it to the device of `like` and the dtype to work in."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not a {type(kernel).__name__}.")
    if kernel.batch_shape:
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Pass one of them, as kernel[0]."
        )
    if kernel.active_dims is None and kernel.ard_num_dims not in (None, like.shape[-1]):
        raise ValueError(
            f"The kernel has {kernel.ard_num_dims} inputs, but the points have {like.shape[-1]}."
        )
    return frozen_copy(kernel, working_dtype(like.device)).to(like.device)


def _flattened(kernel: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
    """Evaluate a batch as one matrix, so that no kernel has to broadcast."""
    k = kernel(a.flatten(0, -2))
    return k if a.ndim == 2 else k.unflatten(0, (*a.shape[:-2], -1))


def name_tasks(X: Tensor, tasks: Tensor, column: int) -> Tensor:
    """Repeat each of `... x q x d` points for each of the `tasks`, named in a new `column`."""
    names = tasks.repeat(*X.shape[:-2], X.shape[-2]).unsqueeze(-1)
    X = X.repeat_interleave(len(tasks), dim=-2)
    return torch.cat([X[..., :column], names, X[..., column:]], -1)
