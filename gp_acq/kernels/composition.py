"""What a composed kernel is made of: a scale, and factors that each read some of the inputs."""

import inspect
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    Kernel,
    ProductKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.priors import NormalPrior
from linear_operator import to_dense
from torch import Tensor

# A subclass that redefines one of these is no longer known to compute what its parent does.
_FORMULA = frozenset({"__call__", "forward", "covar_dist", "profile"})
_OPTIONS = sorted(inspect.signature(Kernel.__init__).parameters.keys() - {"self", "kwargs"})
_DEPRECATED_OPTIONS = {"eps", "param_transform"}


class Factor(NamedTuple):
    """A kernel and the input columns that it reads, with every `active_dims` already applied."""

    kernel: Kernel
    dims: tuple[int, ...]

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The `... x n x m` matrix between points that hold only the columns `dims`."""
        return to_dense(self.kernel.forward(x1, x2))


def kernel_options(kernel: Kernel, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `kernel` hands to GPyTorch's `Kernel`, which would swallow a wrong one."""
    if unknown := sorted(options.keys() - _OPTIONS - _DEPRECATED_OPTIONS):
        raise TypeError(
            f"{type(kernel).__name__} got an unexpected keyword argument {unknown[0]!r}. Besides "
            f"its own, it takes {', '.join(_OPTIONS)}."
        )
    return options


def add_parameter(kernel: Kernel, name: str, shape: Sequence[int], spread: float) -> None:
    """Give a kernel a parameter that starts at zero, with a Gaussian prior about that."""
    kernel.register_parameter(name, torch.nn.Parameter(torch.zeros(*kernel.batch_shape, *shape)))
    # Given a name alone, GPyTorch would make closures that cannot be pickled.
    kernel.register_prior(
        f"{name}_prior", NormalPrior(0.0, spread), partial(_get, name), partial(_set, name)
    )


def _get(name: str, kernel: Kernel) -> Tensor:
    return getattr(kernel, name)


def _set(name: str, kernel: Kernel, value: Tensor) -> None:
    kernel.initialize(**{name: value})


def has_formula_of(kernel: Kernel, kernel_class: type) -> bool:
    """Whether `kernel` is a `kernel_class` whose formula no subclass has replaced."""
    own = vars(type(kernel)).get("same_formula_as", type(kernel))  # Not inherited.
    return (
        isinstance(kernel, kernel_class)
        and _FORMULA.isdisjoint(vars(kernel))
        and all(getattr(own, name, None) is getattr(kernel_class, name, None) for name in _FORMULA)
    )


def unscaled(kernel: Kernel) -> tuple[Kernel, Tensor | float]:
    """The kernel inside any `ScaleKernel`s, and the product of their scales, in the batch shape.

    They call its `forward`, so the `active_dims` that count are those of the outermost.
    """
    scale: Tensor | float = 1.0
    while has_formula_of(kernel, ScaleKernel):
        kernel, scale = kernel.base_kernel, scale * kernel.outputscale
    return kernel, scale


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, *, diag: bool = False) -> Tensor:
    """`kernel(x1, x2, diag=diag)` as a tensor, differentiable in the kernel's parameters too.

    GPyTorch's lazy result would switch a setting while it is evaluated, and so for every thread.
    """
    if kernel.active_dims is not None:
        x1, x2 = (x.index_select(-1, kernel.active_dims) for x in (x1, x2))
    kernel, scale = unscaled(kernel)
    _check_ard(kernel, x1.shape[-1])
    added = has_formula_of(kernel, AdditiveKernel)
    if added or has_formula_of(kernel, ProductKernel):
        first, *rest = (evaluate(part, x1, x2, diag=diag) for part in kernel.kernels)
        K = sum(rest, first) if added else math.prod(rest, start=first)
    else:
        K = to_dense(kernel.forward(x1, x2, diag=diag))
        if diag and K.ndim == max(x1.ndim, len(kernel.batch_shape) + 2):  # Some ignore `diag`.
            K = K.diagonal(dim1=-2, dim2=-1)
    if isinstance(scale, Tensor):
        return K * (scale[..., None] if diag else scale[..., None, None])
    return K


def split_kernel(kernel: Kernel, dim: int) -> tuple[Tensor | float, list[Factor]]:
    """Write a kernel on `dim` inputs as a scale times factors over separate inputs.

    An RBF kernel becomes one factor for each axis, with a frozen copy of its lengthscale. Any
    other kernel, and any sum, is one factor. An input that the kernel ignores is in none.

    Returns:
        The scale, a number or `batch x 1`, and the factors in the order of their first input.

    Raises:
        NotImplementedError: If two factors of a product read the same input.
    """
    scale, factors = unpack_product(kernel, range(dim))
    check_separate(factors)
    factors = [part for factor in factors for part in _by_axis(factor)]
    return scale, sorted(factors, key=lambda factor: factor.dims)


def unpack_product(kernel: Kernel, dims: Sequence[int]) -> tuple[Tensor | float, list[Factor]]:
    """The scale and the factors of a kernel that is called on the input columns `dims`."""
    if kernel.active_dims is not None:
        active = kernel.active_dims.reshape(-1).tolist()
        if not all(0 <= i < len(dims) for i in active):
            raise ValueError(
                f"{type(kernel).__name__} has active_dims {active}, but is given only "
                f"{len(dims)} inputs. Give one column for each of the model's inputs."
            )
        dims = [dims[i] for i in active]
    kernel, scale = unscaled(kernel)
    scale = scale.unsqueeze(-1) if isinstance(scale, Tensor) else scale
    if has_formula_of(kernel, ConstantKernel):
        return scale * kernel.constant, []
    if has_formula_of(kernel, ProductKernel):
        factors: list[Factor] = []
        for part in kernel.kernels:
            part_scale, part_factors = unpack_product(part, dims)
            scale, factors = scale * part_scale, factors + part_factors
        return scale, factors
    _check_ard(kernel, len(dims))
    return scale, [Factor(kernel, tuple(dims))]


def check_separate(factors: Sequence[Factor]) -> None:
    """Refuse factors that share an input."""
    dims = [i for factor in factors for i in factor.dims]
    if shared := sorted({i for i in dims if dims.count(i) > 1}):
        raise NotImplementedError(
            f"The kernel is a product whose factors share inputs {shared}, so it does not split "
            "and has no known spectral density. Give each factor its own active_dims, or use IMSE."
        )


def _check_ard(kernel: Kernel, dim: int) -> None:
    if kernel.ard_num_dims not in (None, dim):
        raise ValueError(
            f"{type(kernel).__name__} has ard_num_dims={kernel.ard_num_dims}, but is given "
            f"{dim} inputs. Give one column for each of the model's inputs."
        )


def _by_axis(factor: Factor) -> list[Factor]:
    """An RBF factor as one factor for each axis. Any other stays whole."""
    kernel, dims = factor
    if not has_formula_of(kernel, RBFKernel):
        return [factor]
    lengthscales = kernel.lengthscale.detach().expand(*kernel.batch_shape, 1, len(dims))
    parts = []
    for i, lengthscale in zip(dims, lengthscales.split(1, -1), strict=True):
        with torch.device(lengthscale.device):
            untransformed = Positive(transform=None, inv_transform=None)
            part = RBFKernel(batch_shape=kernel.batch_shape, lengthscale_constraint=untransformed)
        part.raw_lengthscale = torch.nn.Parameter(lengthscale.clone(), requires_grad=False)
        parts.append(Factor(part, (i,)))
    return parts
