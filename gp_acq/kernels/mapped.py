"""Kernels that learn new coordinates for another kernel: warps, a rotation, and a front."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from gp_acq._checks import as_count, as_tensor
from gp_acq.kernels.composition import add_parameter, evaluate, kernel_options

# The parameters' prior standard deviations, about zero.
WARP_SPREAD, ROTATION_SPREAD, FRONT_SPREAD = 1.5, 0.5, 100.0


class MappedKernel(Kernel):
    """k(x, x′) = base_kernel(g(x), g(x′)). A subclass gives g."""

    def __init__(self, base_kernel: Kernel, options: dict[str, Any]) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {base_kernel!r}.")
        super().__init__(**kernel_options(self, options))
        self.base_kernel = base_kernel

    @abstractmethod
    def coordinates(self, X: Tensor) -> Tensor:
        """g at `... x n x d` points."""

    def fixed(self) -> Callable[[Tensor], Tensor]:
        """An unbatched g at the parameters' present values, with the work on those done once."""
        return self.coordinates

    def _as_matrix(self) -> Callable[[Tensor], Tensor]:
        """`fixed`, if g is linear."""
        like = next(chain(self.buffers(), self.parameters()))
        unit = torch.eye(self.ard_num_dims or 1, dtype=like.dtype, device=like.device)
        return partial(_times, self.coordinates(unit).detach())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The `... x n x m` covariances, or with `diag` the `... x n` of matching rows."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError(f"{type(self).__name__} does not support last_dim_is_batch.")
        return evaluate(self.base_kernel, self.coordinates(x1), self.coordinates(x2), diag=diag)


class WarpedKernel(MappedKernel):
    """A kernel on warped inputs, for a response that changes faster at one end, as 1/x or log x do.

    Each input, as a share t of its range, becomes log(1 + (eᶜ − 1) t) / c. That is t at c = 0. A
    positive `strength` c stretches the lower end. Beyond the range it goes on in a straight line.

    Args:
        base_kernel: The kernel on the warped inputs, which keep their range.
        bounds: The `2 x d` range of the inputs as the kernel sees them. The default is 0 to 1.
        **kwargs: Those of GPyTorch's `Kernel`. `ard_num_dims` gives each input its own strength,
            and defaults to the base kernel's.

    Example:
        >>> kernel = WarpedKernel(RBFKernel(ard_num_dims=3))
    """

    strength: Tensor
    bounds: Tensor

    def __init__(self, base_kernel: Kernel, *, bounds: Any = None, **kwargs: Any) -> None:
        super().__init__(base_kernel, {"ard_num_dims": _inputs_of(base_kernel)} | kwargs)
        add_parameter(self, "strength", (1, self.ard_num_dims or 1), WARP_SPREAD)
        bounds = as_tensor([[0], [1]] if bounds is None else bounds, "bounds").detach()
        if bounds.ndim != 2 or len(bounds) != 2 or (bounds[0] >= bounds[1]).any():
            raise ValueError(f"bounds must be 2 x d, lower below upper, not {bounds.tolist()}.")
        self.register_buffer("bounds", bounds.T.expand(*self.batch_shape, -1, -1).clone())

    def coordinates(self, X: Tensor) -> Tensor:
        return warp(X, self.strength, *self.bounds.to(X).unsqueeze(-3).unbind(-1))

    def fixed(self) -> Callable[[Tensor], Tensor]:
        lower, upper = self.bounds.to(self.strength).T
        c = self.strength.detach()[0]
        c = c.where(c.abs() > 1e-20, 1e-20)  # With no slope in c to keep, 0 needs no series.
        growth, width = c.expm1(), upper - lower
        return partial(_fixed_warp, lower, width, growth, width / c)


class RotatedKernel(MappedKernel):
    """A kernel whose axes are learned, for ridges and fronts that lie across the inputs.

    The inputs over their lengthscales are multiplied by I + R, where R is the learned `mixing`.

    Args:
        base_kernel: A kernel with a `lengthscale`, such as RBF, Matérn or `InteractionKernel`.
        **kwargs: Those of GPyTorch's `Kernel`. `ard_num_dims` is the number of inputs, and
            defaults to the base kernel's.

    Example:
        >>> kernel = RotatedKernel(MaternKernel(ard_num_dims=3))
    """

    mixing: Tensor

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(base_kernel, {"ard_num_dims": _inputs_of(base_kernel)} | kwargs)
        if not base_kernel.has_lengthscale or base_kernel.active_dims is not None:
            raise ValueError(
                "base_kernel must have a lengthscale and no active_dims. Put a ScaleKernel, a "
                "WarpedKernel or active_dims on the outside."
            )
        d = as_count(self.ard_num_dims, "ard_num_dims")
        add_parameter(self, "mixing", (d, d), ROTATION_SPREAD)

    def coordinates(self, X: Tensor) -> Tensor:
        lengthscale = self.base_kernel.lengthscale
        return mixed(X / lengthscale, self.mixing.to(X)) * lengthscale

    def fixed(self) -> Callable[[Tensor], Tensor]:
        return self._as_matrix()


class SurfaceKernel(MappedKernel):
    """A kernel with one more input, which is a function of the `height` above a learned surface."""

    surface: Tensor

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(base_kernel, {"ard_num_dims": one_input_less(base_kernel)} | kwargs)
        d = as_count(self.ard_num_dims, "ard_num_dims")
        add_parameter(self, "surface", (1, 2 * d + 1), FRONT_SPREAD)

    @staticmethod
    @abstractmethod
    def extended(X: Tensor, surface: Tensor) -> Tensor:
        """`... x n x d` points with that input as one more column."""

    def coordinates(self, X: Tensor) -> Tensor:
        return self.extended(X, self.surface)


class FrontKernel(SurfaceKernel):
    """A kernel with one more input, which says on which side of a learned surface a point lies.

    That input is the logistic function of a·x + b·x² − c, and `surface` lists a, b and c. Points on
    either side of a jump or a steep front can then differ, while the function stays smooth
    elsewhere. The likelihood has many modes in the surface, so start it near the front, as
    `fit_model(structure="auto")` does.

    Args:
        base_kernel: A kernel on d + 1 inputs.
        **kwargs: Those of GPyTorch's `Kernel`. `ard_num_dims` is d, and defaults to one less than
            the base kernel's.

    Example:
        >>> kernel = FrontKernel(MaternKernel(ard_num_dims=3))  # For two inputs.
        >>> _ = kernel.initialize(surface=torch.tensor([[50.0, 0, 0, 0, 20]]))  # At x₀ = 0.4.
    """

    @staticmethod
    def extended(X: Tensor, surface: Tensor) -> Tensor:
        return appended(X, height(X, surface).sigmoid())


def bend(t: Tensor, c: Tensor) -> Tensor:
    """log(1 + (eᶜ − 1) t) / c, which takes 0 to 0 and 1 to 1."""
    small = c.abs() < 1e-3
    safe = torch.where(small, 1.0, c)
    series = t + c * t * (1 - t) * (1 / 2 + c * (1 - 2 * t) / 6)
    return torch.where(small, series, torch.log1p(safe.expm1() * t.where(~small, 0.0)) / safe)


def bend_slope(t: Tensor, c: Tensor) -> Tensor:
    """The derivative of `bend` in t."""
    return exprel(c) / (1 + c.expm1() * t)


def exprel(c: Tensor) -> Tensor:
    """(eᶜ − 1) / c, with the right value and slope at 0."""
    small = c.abs() < 1e-4
    safe = torch.where(small, 1.0, c)
    return torch.where(small, 1 + c / 2 + c * c / 6, safe.expm1() / safe)


def warp(X: Tensor, c: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`bend` each column within its range, and go on beyond it with the slope at the end."""
    t = (X - lower) / (upper - lower)
    inside = t.clamp(0, 1)
    return lower + (upper - lower) * (bend(inside, c) + bend_slope(inside, c) * (t - inside))


def _fixed_warp(lower: Tensor, width: Tensor, growth: Tensor, size: Tensor, X: Tensor) -> Tensor:
    """`warp`, given eᶜ − 1 and the width over c."""
    t = (X - lower) / width
    inside = t.clamp(0, 1)
    rise = growth * inside
    bent = torch.addcdiv(rise.log1p(), growth * (t - inside), rise + 1)
    return torch.addcmul(lower, size, bent)


def _times(matrix: Tensor, X: Tensor) -> Tensor:
    return X @ matrix


def mixed(Z: Tensor, mixing: Tensor) -> Tensor:
    """Scaled points times I + R."""
    return Z + Z @ mixing


def height(X: Tensor, surface: Tensor) -> Tensor:
    """a·x + b·x² − c as `... x n x 1`, for a `surface` that lists a, b and c."""
    linear, square, offset = surface.split(X.shape[-1], -1)
    return (X * (linear + square * X)).sum(-1, keepdim=True) - offset


def appended(X: Tensor, column: Tensor) -> Tensor:
    """The points with one more column, which may have a larger batch."""
    return torch.cat([X.expand(*column.shape[:-1], -1), column], -1)


def one_input_less(kernel: Kernel) -> int | None:
    """The inputs of a kernel that adds a column for this one."""
    inputs = _inputs_of(kernel)
    return inputs and inputs - 1


def _inputs_of(kernel: Kernel) -> int | None:
    """How many it takes, if it or a kernel that it is made of says so."""
    if not isinstance(kernel, Kernel):
        return None
    if kernel.active_dims is not None or kernel.ard_num_dims is not None:
        return kernel.ard_num_dims
    counts = (_inputs_of(part) for part in _members(kernel))
    return next((count for count in counts if count is not None), None)


def _members(kernel: Kernel) -> list[Kernel]:
    """The kernels that a scaling, a sum or a product calls on its own inputs."""
    if isinstance(kernel, ScaleKernel):
        return [kernel.base_kernel]
    return list(kernel.kernels) if isinstance(kernel, AdditiveKernel | ProductKernel) else []
