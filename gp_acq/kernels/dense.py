"""Dense evaluation of a kernel with fixed hyperparameters.

RBF and Matérn kernels, and their scalings, sums and products, are evaluated here in bare torch.
That is several times faster than through GPyTorch, and Matérn 1/2 keeps its accuracy at short
distances. Any other kernel is called as it is.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, InducingPointKernel, Kernel, ProductKernel
from linear_operator import to_dense
from torch import Tensor
from torch.autograd.function import once_differentiable

from gp_acq._torch import on_device
from gp_acq.kernels.augmented import QuadraticKernel, centring, quadratic_of
from gp_acq.kernels.composition import has_formula_of, unscaled
from gp_acq.kernels.interaction import InteractionKernel, interactions
from gp_acq.kernels.levels import LevelsKernel, looked_up
from gp_acq.kernels.mapped import MappedKernel
from gp_acq.kernels.profiles import MaternProfile, exponential_, matern_profile

_COMBINE: dict[type, Callable[..., Tensor]] = {AdditiveKernel: torch.add, ProductKernel: torch.mul}


class DenseKernel:
    """`scale` times an unbatched kernel. It is differentiable in its inputs only."""

    def __init__(self, kernel: Kernel, scale: float = 1.0) -> None:
        self.columns = kernel.active_dims
        kernel, outputscale = unscaled(kernel)
        self.kernel = kernel
        # Each kind of kernel with a fast path sets one of `profile`, `combine`, `inner`,
        # `interacts`, `centring` and `by_level`.
        self.profile = matern_profile(kernel)
        self.scale = scale * (outputscale.item() if isinstance(outputscale, Tensor) else 1.0)
        if self.profile:
            self.rate = self.profile.rate / kernel.lengthscale.detach().flatten()
        self.combine = _COMBINE.get(type(kernel))
        self.parts = [DenseKernel(part) for part in kernel.kernels] if self.combine else []
        self.inner = None
        if has_formula_of(kernel, MappedKernel):
            self.inner = DenseKernel(kernel.base_kernel, self.scale)
            # A subclass that has other coordinates knows no quicker way to them.
            is_quick = "fixed" in vars(type(kernel)) and not kernel.batch_shape
            self.coordinates = kernel.fixed() if is_quick else kernel.coordinates
        self.interacts = has_formula_of(kernel, InteractionKernel) and not kernel.batch_shape
        self.centring = centring(kernel.box) if type(kernel) is QuadraticKernel else None
        self.by_level: list[tuple[Tensor, DenseKernel]] = []
        if has_formula_of(kernel, LevelsKernel):
            terms = kernel.terms()
            self.by_level = [(self.scale * table.detach(), DenseKernel(k)) for table, k in terms]
        self.variance = self._variance()

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The `... x n1 x n2` matrix between `... x n1 x d` and `... x n2 x d` inputs."""
        return self.against(x2)(x1)

    def against(self, x2: Tensor) -> Callable[[Tensor], Tensor]:
        """The same as a function of x1, with the work on x2 done once."""
        x2 = self._select(x2)
        if self.profile and x2.shape[-2] > 0:
            centre = x2.detach().mean(-2, keepdim=True)
            b = (x2 - centre) * self.rate
            return partial(self._radial, centre, b, _lifted(b.detach()))
        if self.combine:
            return partial(self._combined, [part.against(x2) for part in self.parts])
        if self.inner:
            return partial(self._mapped, self.inner.against(self.coordinates(x2)))
        if self.interacts and x2.ndim == 2:
            profile = MaternProfile(self.kernel.nu)
            rate = profile.rate / self.kernel.lengthscale.detach()[0]
            logits = self.kernel.raw_share.detach()[0].expand(x2.shape[-1])
            return partial(self._interacting, x2, x2 * rate, rate, logits, profile)
        if self.centring:
            return partial(self._quadratic, self._centred(x2).mT)
        if self.by_level:
            levels, rest = self.kernel.split(x2)
            # Some terms do not reach the last level, where most points are.
            terms = [(table, k) for table, k in self.by_level if table[:, levels].any()]
            terms = terms or self.by_level
            return partial(self._levelled, levels, [(table, k.against(rest)) for table, k in terms])
        return partial(self._called, x2)

    def diagonal(self, x: Tensor) -> Tensor:
        """The `... x n` variances at `... x n x d` inputs."""
        if self.variance is not None or x.shape[-2] == 0:
            return x.new_full(x.shape[:-1], self.variance or 0.0)
        x = self._select(x)
        if self.combine:
            return self.scale * reduce(self.combine, (part.diagonal(x) for part in self.parts))
        if self.inner:
            return self.inner.diagonal(self.coordinates(x))
        if self.centring:
            return self.scale * quadratic_of(self._centred(x).square().sum(-1))
        if self.by_level:
            levels, rest = self.kernel.split(x)
            variances = (table.diagonal()[levels] * k.diagonal(rest) for table, k in self.by_level)
            return reduce(torch.add, variances)
        with on_device(x.device):
            values = self.kernel.forward(x, x, diag=True)
        if values.ndim == x.ndim:  # Some kernels ignore `diag`.
            values = values.diagonal(dim1=-2, dim2=-1)
        return self.scale * to_dense(values)

    def _variance(self) -> float | None:
        """The variance, if it is the same at every point."""
        if self.profile or self.interacts:
            return self.scale
        if self.inner:
            return self.inner.variance
        known = [part.variance for part in self.parts if part.variance is not None]
        if not self.parts or len(known) < len(self.parts):
            return None
        return self.scale * (sum(known) if self.combine is torch.add else math.prod(known))

    def _radial(self, centre: Tensor, b: Tensor, lifted: Tensor | None, x1: Tensor) -> Tensor:
        assert self.profile
        a = (self._select(x1) - centre) * self.rate
        if a.requires_grad or b.requires_grad:
            return _Radial.apply(a, b, lifted, self.profile, self.scale)
        return _values(a, b, lifted, self.profile, self.scale, slope=False)[0]

    def _mapped(self, inner: Callable[[Tensor], Tensor], x1: Tensor) -> Tensor:
        return inner(self.coordinates(self._select(x1)))

    def _interacting(
        self,
        x2: Tensor,
        z2: Tensor,
        rate: Tensor,
        logits: Tensor,
        profile: MaternProfile,
        x1: Tensor,
    ) -> Tensor:
        if x1.ndim > 2 or x1.requires_grad or x2.requires_grad:
            return self._called(x2, x1)
        return interactions(self._select(x1) * rate, z2, logits, profile).mul_(self.scale)

    def _quadratic(self, theirs: Tensor, x1: Tensor) -> Tensor:
        return self.scale * quadratic_of(self._centred(self._select(x1)) @ theirs)

    def _centred(self, x: Tensor) -> Tensor:
        assert self.centring is not None
        centre, scale = self.centring
        return (x - centre) * scale

    def _combined(self, parts: list[Callable[[Tensor], Tensor]], x1: Tensor) -> Tensor:
        assert self.combine is not None
        x1 = self._select(x1)
        return self.scale * reduce(self.combine, (part(x1) for part in parts))

    def _levelled(
        self, theirs: Tensor, terms: list[tuple[Tensor, Callable[[Tensor], Tensor]]], x1: Tensor
    ) -> Tensor:
        levels, rest = self.kernel.split(self._select(x1))
        return reduce(torch.add, (looked_up(table, levels, theirs) * k(rest) for table, k in terms))

    def _called(self, x2: Tensor, x1: Tensor) -> Tensor:
        x1 = self._select(x1)
        if x1.shape[-2] == 0 or x2.shape[-2] == 0:
            rows = self.kernel.num_outputs_per_input(x1, x2)
            return x1.new_zeros(*x1.shape[:-2], rows * x1.shape[-2], rows * x2.shape[-2])
        with on_device(x1.device):
            if x1.shape == x2.shape and isinstance(self.kernel, InducingPointKernel):
                # It changes the diagonal when both sides are equal. One more point prevents that.
                longer = torch.cat([x2, x2[..., :1, :]], -2)
                return self.scale * to_dense(self.kernel.forward(x1, longer))[..., :-1]
            return self.scale * to_dense(self.kernel.forward(x1, x2))

    def _select(self, x: Tensor) -> Tensor:
        return x if self.columns is None else x.index_select(-1, self.columns.to(x.device))


class _Radial(torch.autograd.Function):
    """φ(‖a − b‖), with a gradient that costs one matrix product."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, b: Tensor, lifted: Tensor | None, profile: MaternProfile, scale: float
    ) -> Tensor:
        value, slope = _values(a, b, lifted, profile, scale, slope=True)
        ctx.save_for_backward(a, b, slope)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, slope = ctx.saved_tensors
        pull = grad * slope
        grads: list[Tensor | None] = [None] * 5
        if ctx.needs_input_grad[0]:
            grads[0] = (pull @ b - pull.sum(-1, keepdim=True) * a).sum_to_size(a.shape)
        if ctx.needs_input_grad[1]:
            grads[1] = (pull.mT @ a - pull.sum(-2).unsqueeze(-1) * b).sum_to_size(b.shape)
        return tuple(grads)


def _values(
    a: Tensor, b: Tensor, lifted: Tensor | None, profile: MaternProfile, scale: float, slope: bool
) -> tuple[Tensor, Tensor]:
    """The profile and its slope at the distances between scaled points."""
    if lifted is None or profile.nu == 0.5:  # The root of a rounded square has half the digits.
        t = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        if profile.nu == 0.5:
            return exponential_(t, scale, slope=slope)
        return profile.evaluate_(t.square_(), scale, slope=slope)
    a2 = (a * a).sum(-1, keepdim=True)
    squared = torch.cat([a, a2, torch.ones_like(a2)], -1) @ lifted
    return profile.evaluate_(squared.clamp_min_(0), scale, slope=slope)


def _lifted(b: Tensor) -> Tensor | None:
    """The matrix that takes (a, ‖a‖², 1) to ‖a − b‖², if that is accurate enough.

    One matrix product is fastest, but errs by eps ‖b‖², which short lengthscales make large.
    """
    if b.ndim > 2:
        return None
    b2 = b.square().sum(-1, keepdim=True)
    if b2.max() > 256:
        return None
    return torch.cat([-2 * b, torch.ones_like(b2), b2], -1).T.contiguous()
