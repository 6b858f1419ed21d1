"""The joint covariance of a function and its gradient."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, RQKernel
from torch import Tensor

from gp_acq.kernels.composition import has_formula_of, unscaled
from gp_acq.kernels.interaction import InteractionKernel
from gp_acq.kernels.profiles import MaternProfile, matern_profile, rq_derivatives
from gp_acq.kernels.radial import RadialKernel


class GradientKernel(Kernel):
    """The covariance of (f, ∂f/∂x₁, …, ∂f/∂x_d), where f has the covariance `base_kernel`.

    Each point has d + 1 consecutive rows, the value first, as in GPyTorch's `RBFKernelGrad`. The
    block of a pair of points is equation (6) of Narayan, Yan and Zhou:

        ⎡ k        ∂k/∂z    ⎤
        ⎣ ∂k/∂x    ∂²k/∂x∂z ⎦

    The derivatives are analytic, and right at distance 0, where autograd's are not.

    Args:
        base_kernel: `RBFKernel`, `RQKernel`, `InteractionKernel`, `MaternKernel` or
            `GeneralMaternKernel` with ν > 1, `WendlandKernel` with κ > 1/2, or any `ScaleKernel`,
            sum or product of those. ARD, `active_dims` and batches are supported. Its parameters
            are shared, not copied.

    Example:
        >>> GradientKernel(RBFKernel())(X).shape  # A value and a slope at each of 8 points.
        torch.Size([16, 16])

    References:
        Narayan, Yan and Zhou (2021), https://doi.org/10.1016/j.jcp.2020.110094
    """

    def __init__(self, base_kernel: Kernel) -> None:
        _check(base_kernel)
        with torch.device("cpu"):  # GPyTorch checks a constraint here that this kernel never uses.
            super().__init__()
        self.base_kernel = base_kernel

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """The number of rows for each point, d + 1."""
        return x1.shape[-1] + 1

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        *,
        gradients: tuple[bool, bool] = (True, True),
        **params: Any,
    ) -> Tensor:
        """The `... x n(d+1) x m(d+1)` covariance of `... x n x d` and `... x m x d` points.

        `gradients` says whether each side has its gradient's rows, or only its values'.
        """
        if last_dim_is_batch:
            raise ValueError("GradientKernel does not support last_dim_is_batch.")
        delta = x1.unsqueeze(-2) - x2.unsqueeze(-2 if diag else -3)
        dims = torch.arange(delta.shape[-1], device=delta.device)
        dims = _active(self.base_kernel, dims)
        k, g, H = _jet(self.base_kernel, delta, dims, second=all(gradients))
        if diag:
            return torch.cat([k, H.diagonal(dim1=-2, dim2=-1)], -1).flatten(-3)
        slopes_of_x1, slopes_of_x2 = gradients
        rows = torch.cat([k, -g], -1) if slopes_of_x2 else k
        rows = rows.unsqueeze(-3)  # n x 1 x m x columns
        if slopes_of_x1:
            lower = torch.cat([g.unsqueeze(-1), H], -1) if slopes_of_x2 else g.unsqueeze(-1)
            rows = torch.cat([rows, lower.transpose(-3, -2)], -3)
        return rows.flatten(-2).flatten(-3, -2)


class _Jet(NamedTuple):
    """A stationary kernel and its derivatives at `... x n x m` pairs. ∂k/∂z is −∂k/∂x."""

    k: Tensor  # ... x n x m x 1
    g: Tensor  # ... x n x m x d, ∂k/∂x
    H: Tensor  # ... x n x m x d x d, ∂²k/∂x∂z; 0 x 0 if it is not wanted


def _jet(kernel: Kernel, delta: Tensor, dims: Tensor, second: bool) -> _Jet:
    """The jet at the differences `delta` = x − z of a kernel that sees the inputs `dims`.

    H is computed only if the `second` derivatives are asked for.
    """
    wanted = slice(None) if second else slice(0)  # The rows and columns of H.
    kernel, scale = unscaled(kernel)
    if isinstance(scale, Tensor):
        k, g, H = _jet(kernel, delta, dims, second)
        scale = scale.to(delta)[..., None, None, None]
        return _Jet(scale * k, scale * g, scale.unsqueeze(-1) * H)
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        jets = [_jet(part, delta, _active(part, dims), second) for part in kernel.kernels]
        if isinstance(kernel, AdditiveKernel):
            return _Jet(*(reduce(torch.add, terms) for terms in zip(*jets, strict=True)))
        return reduce(partial(_times, wanted), jets)

    if kernel.lengthscale.shape[-1] not in (1, len(dims)):
        raise ValueError(
            f"The kernel has {kernel.lengthscale.shape[-1]} lengthscales, but the points have "
            f"{len(dims)} inputs. Set ard_num_dims={len(dims)}."
        )
    precision = kernel.lengthscale.to(delta).unsqueeze(-2) ** -2
    precision = precision.expand(*precision.shape[:-1], len(dims))
    if not isinstance(kernel, InteractionKernel):
        return _radial_jet(partial(_derivatives, kernel, len(dims)), delta, dims, precision, wanted)
    shares = kernel.share.to(delta).unsqueeze(-2).expand_as(precision)
    jets = []
    by_axis = dims.split(1), precision.split(1, -1), shares.split(1, -1)
    for dim, own, share in zip(*by_axis, strict=True):
        k, g, H = _radial_jet(MaternProfile(kernel.nu).derivatives, delta, dim, own, wanted)
        jets.append(_Jet(1 - share + share * k, share * g, share.unsqueeze(-1) * H))
    return reduce(partial(_times, wanted), jets)


def _radial_jet(
    derivatives: Callable[[Tensor], Any],
    delta: Tensor,
    dims: Tensor,
    precision: Tensor,
    wanted: slice,
) -> _Jet:
    """The jet of φ(r), where r² = Σ w δ² and w is the `precision` on the inputs `dims`."""
    w = delta.new_zeros(*precision.shape[:-1], delta.shape[-1]).index_add(-1, dims, precision)
    v = w * delta
    k, a, b = derivatives((v * delta).sum(-1, keepdim=True))
    H = (-b * v[..., wanted]).unsqueeze(-1) * v[..., None, wanted]
    H.diagonal(dim1=-2, dim2=-1).sub_(a * w[..., wanted])
    return _Jet(k, a * v, H)


def _times(wanted: slice, first: _Jet, second: _Jet) -> _Jet:
    """The jet of a product, by Leibniz's rule."""
    (k, g, H), (k2, g2, H2) = first, second
    outer = g[..., wanted, None] * g2[..., None, wanted]
    H = k.unsqueeze(-1) * H2 + k2.unsqueeze(-1) * H - outer - outer.mT
    return _Jet(k * k2, k * g2 + k2 * g, H)


def _derivatives(kernel: Kernel, dim: int, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ, a = φ′/r and b = a′/r for k = φ(r), at `... x n x m x 1` values of s = r²."""
    if isinstance(kernel, RadialKernel):
        kernel.check_dim(dim)
        return kernel.profile(s), kernel.profile(s, 1), kernel.profile(s, 2)
    profile = matern_profile(kernel)
    return profile.derivatives(s) if profile else rq_derivatives(kernel, s)


def _active(kernel: Kernel, dims: Tensor) -> Tensor:
    return dims if kernel.active_dims is None else dims[kernel.active_dims]


def _check(kernel: Kernel) -> None:
    """Refuse a kernel whose derivatives are not known, or whose paths have no gradient."""
    kernel = unscaled(kernel)[0]
    name, profile = type(kernel).__name__, matern_profile(kernel)
    if has_formula_of(kernel, AdditiveKernel) or has_formula_of(kernel, ProductKernel):
        for part in kernel.kernels:
            _check(part)
    elif profile or has_formula_of(kernel, RadialKernel):
        if (profile.nu if profile else kernel.smoothness) <= 1:
            raise ValueError(
                f"This {name} is too rough to have a gradient. Use a Matérn kernel with nu > 1, "
                "or a Wendland kernel with kappa > 1/2."
            )
    elif not (has_formula_of(kernel, RQKernel) or has_formula_of(kernel, InteractionKernel)):
        raise TypeError(
            f"The derivatives of {name} are not known. Gradients need RBFKernel, RQKernel, "
            "MaternKernel, GeneralMaternKernel or WendlandKernel, or a ScaleKernel, sum or "
            "product of those."
        )
