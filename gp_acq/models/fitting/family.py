"""A kernel as a function of one flat vector θ, in coordinates that suit an optimizer."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gp_acq.kernels.composition import has_formula_of, unscaled
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.fitting.coordinates import decode, encode, is_positive
from gp_acq.models.fitting.gram import Gram, Pull, Slopes

# Lengthscales stay within these multiples of the data's extent. At the top, an input is inert.
SHORTEST, LONGEST = 1e-3, 1e4
# Other parameters stay within this distance of their first value, on the scale of θ.
_REACH = 15.0
_LENGTH_SPREAD = 2.5  # A weak prior, which matters only while the runs are few.
_MAX_TANGENTS = 32  # Each costs one more kernel matrix for each step.


class LogPrior(NamedTuple):
    """Minus a log prior, its gradient, and a positive stand-in for its Hessian's diagonal."""

    loss: float
    slope: np.ndarray
    curvature: np.ndarray


class Family(ABC):
    """Kernels on fixed points, by a vector θ between `lower` and `upper`.

    `is_length` marks the log lengthscales. `centre` is the data's extent for those, and a typical
    value for the rest.
    """

    initial: np.ndarray
    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_length: np.ndarray
    low_rank: bool
    needs_autograd: bool

    @abstractmethod
    def gram(self, theta: np.ndarray) -> Gram:
        """The kernel matrix at θ."""

    @abstractmethod
    def prior(self, theta: np.ndarray) -> LogPrior:
        """That of θ."""


class KernelFamily(Family):
    """Any kernel on the `n x d` points U, differentiated by autograd. It works on a copy.

    θ holds the logarithm of each trainable parameter that is bounded below only, and the raw
    value of the others.
    """

    needs_autograd = True

    def __init__(self, kernel: Kernel, U: Tensor, extent: Tensor) -> None:
        self.kernel, self.U = copy.deepcopy(kernel).to(U).train(), U
        self.slots = [
            (name, raw, constraint)
            for name, raw, constraint in self.kernel.named_parameters_and_constraints()
            if raw.requires_grad
        ]
        self.initial = self.theta_of(self.kernel)
        typical = [self._typical_length(*slot, extent) for slot in self.slots]
        lengths = _flatten(typical)
        self.is_length = ~np.isnan(lengths)
        self.centre = np.where(self.is_length, lengths, self.initial)
        self.lower = self.centre + np.where(self.is_length, math.log(SHORTEST), -_REACH)
        self.upper = self.centre + np.where(self.is_length, math.log(LONGEST), _REACH)
        self.has_priors = any(True for _ in self.kernel.named_priors())

    @cached_property
    def low_rank(self) -> bool:  # type: ignore[override]
        """Whether the kernel gives its matrix as a thin root and a diagonal."""
        return self._evaluate(self.initial)[2]

    def theta_of(self, kernel: Kernel, prefix: str = "") -> np.ndarray:
        """θ for the values that `kernel` holds. Those it lacks are taken from our own kernel."""
        theirs = {prefix + name: rest for name, *rest in kernel.named_parameters_and_constraints()}
        pieces = []
        for name, own, constraint in self.slots:
            raw, their_constraint = theirs.get(name, (own, constraint))
            if raw.shape != own.shape:
                raw, their_constraint = own, constraint
            value = raw if their_constraint is None else their_constraint.transform(raw)
            pieces.append(encode(value.detach().to(own), constraint))
        return np.nan_to_num(_flatten(pieces), nan=0.0, posinf=_REACH, neginf=-_REACH)

    def write(self, theta: Tensor) -> list[Tensor]:
        """Set the kernel's parameters. Returns their raw values as functions of `theta`."""
        pieces = theta.split([raw.numel() for _, raw, _ in self.slots]) if self.slots else []
        values = []
        for piece, (_, raw, constraint) in zip(pieces, self.slots, strict=True):
            values.append(decode(piece.view(raw.shape), constraint))
            raw.data.copy_(values[-1].detach())
        return values

    def gram(self, theta: np.ndarray) -> Gram:
        """The kernel matrix at θ."""
        matrix, diagonal, low_rank = self._evaluate(theta)
        variance = diagonal + (matrix.square().sum(1) if low_rank else matrix.diagonal())
        scale = variance.view(len(self.U), -1).mean(0).repeat(len(self.U))

        def product(M: Tensor, D: Tensor, is_root: bool, a: Tensor) -> Tensor:
            return M @ (a @ M if is_root else a) + D * a

        @torch.no_grad()
        def tangents(pull: Pull) -> Tensor:
            # These only shape the steps, so differences will do. The worse the conditioning,
            # the longer they must be to stand out from rounding.
            rounding = torch.finfo(scale.dtype).eps * float((pull.diagonal * scale).abs().max())
            h = min(max(20 * rounding, 1e-5), 0.05)
            here = product(matrix, diagonal, low_rank, pull.a)
            moved = [product(*self._evaluate(x), pull.a) for x in theta + h * np.eye(len(theta))]
            columns = torch.stack([here, *moved], dim=1)
            return (columns[:, 1:] - columns[:, :1]) / h

        def differentiate(pull: Pull) -> Slopes:
            total = (matrix * pull.matrix).sum() + (diagonal * pull.diagonal).sum()
            gradient = self._gradient(total + (scale.log() * pull.log_scale).sum(), theta)
            return Slopes(gradient, tangents(pull) if len(theta) <= _MAX_TANGENTS else None)

        return Gram(matrix.detach(), scale.detach(), differentiate, diagonal.detach(), low_rank)

    def row_scales(self, theta: np.ndarray) -> Tensor:
        """The typical prior variance of each of a run's rows."""
        return self.gram(theta).scale.view(len(self.U), -1)[0]

    def prior(self, theta: np.ndarray) -> LogPrior:
        """It is ours for the lengthscales, unless the kernel carries priors of its own."""
        if not self.has_priors:
            return length_prior(self.is_length * (theta - self.centre - 0.5))
        self.write(self.U.new_tensor(theta))
        total = -sum(
            prior.log_prob(closure(module)).sum()
            for _, module, prior, closure, _ in self.kernel.named_priors()
        )
        return LogPrior(float(total.detach()), self._gradient(total, theta), np.zeros(len(theta)))

    def _evaluate(self, theta: np.ndarray) -> tuple[Tensor, Tensor, bool]:
        self.write(self.U.new_tensor(theta))
        operator = kernel_matrix(self.kernel, self.U)
        root, diagonal = _split(operator)
        if root is not None and 0 < root.shape[1] < len(root):
            return root, diagonal, True
        return to_dense(operator), torch.zeros_like(diagonal), False

    def _gradient(self, total: Tensor, theta: np.ndarray) -> np.ndarray:
        if not total.requires_grad:
            return np.zeros(len(theta))
        leaf = self.U.new_tensor(theta).requires_grad_()
        values = self.write(leaf)  # The graph reads the parameters, which may have moved since.
        raws = [raw for _, raw, _ in self.slots]
        by_raw = torch.autograd.grad(total, raws, materialize_grads=True)
        return torch.autograd.grad(values, leaf, by_raw)[0].cpu().numpy()

    def _typical_length(
        self, name: str, raw: Tensor, constraint: Interval | None, extent: Tensor
    ) -> Tensor:
        if not name.endswith("raw_lengthscale") or not is_positive(constraint):
            return torch.full_like(raw, math.nan)
        # An isotropic kernel, or one on some of the inputs, gets the extents' geometric mean.
        logs = extent.log() if raw.shape[-1] == len(extent) else extent.log().mean()
        return logs.expand_as(raw)


def length_prior(z: np.ndarray, scale: float = _LENGTH_SPREAD) -> LogPrior:
    """Student's t with 3 degrees of freedom on log lengthscales. Its tails allow inert inputs."""
    spread = 3 * scale**2
    curvature = 4 / (spread + z * z)
    return LogPrior(2 * float(np.log1p(z * z / spread).sum()), z * curvature, curvature)


def split_scale(kernel: Kernel) -> tuple[Kernel, float | None]:
    """Split off the scale that a fit may profile out. One that the user has a say in stays."""
    if isinstance(kernel, GradientKernel):
        kernel = kernel.base_kernel
    if not isinstance(kernel, ScaleKernel):
        return kernel, 1.0
    plain = (
        has_formula_of(kernel, ScaleKernel)
        and kernel.raw_outputscale.requires_grad
        and isinstance(kernel.raw_outputscale_constraint, Positive)
        and not hasattr(kernel, "outputscale_prior")
        and (kernel.active_dims is None or kernel.base_kernel.active_dims is not None)
    )
    return (kernel.base_kernel, kernel.outputscale.item()) if plain else (kernel, None)


def kernel_matrix(kernel: Kernel, U: Tensor) -> LinearOperator:
    """The kernel's matrix on the `n x d` points U, with whatever structure the kernel gives it.

    Calling a kernel flips a process-wide GPyTorch setting, and sums and products call their parts.
    """
    if kernel.active_dims is not None:
        U = U.index_select(-1, kernel.active_dims.reshape(-1))
    base, scale = unscaled(kernel)
    if has_formula_of(base, AdditiveKernel):
        matrix = SumLinearOperator(*(kernel_matrix(part, U) for part in base.kernels))
    elif has_formula_of(base, ProductKernel):
        matrix = math.prod(kernel_matrix(part, U).to_dense() for part in base.kernels)
    else:
        matrix = base.forward(U, U)
    matrix = to_linear_operator(matrix)
    return matrix if base is kernel else ConstantMulLinearOperator(matrix, scale)


@torch.no_grad()
def is_low_rank(kernel: Kernel, U: Tensor) -> bool:
    """Whether the kernel gives its matrix on the `n x d` points as a thin root and a diagonal."""
    root = _split(kernel_matrix(kernel, U[:2]))[0]
    return root is not None and 0 < root.shape[1] < len(U)


def _split(operator: LinearOperator) -> tuple[Tensor | None, Tensor]:
    """Write `operator` as ΦΦᵀ + diag(D) where its structure shows that. Otherwise Φ is None."""
    zeros = torch.zeros(operator.shape[0], dtype=operator.dtype, device=operator.device)
    if isinstance(operator, DiagLinearOperator):
        return zeros[:, None][:, :0], operator.diagonal()
    if isinstance(operator, RootLinearOperator):
        return to_dense(operator.root), zeros
    if isinstance(operator, ConstantMulLinearOperator):
        root, diagonal = _split(operator.base_linear_op)
        constant = operator.expanded_constant.squeeze()
        return None if root is None else root * constant.sqrt(), diagonal * constant
    if isinstance(operator, SumLinearOperator):
        roots, diagonals = zip(*map(_split, operator.linear_ops), strict=True)
        if all(root is not None for root in roots):
            return torch.cat(roots, dim=1), sum(diagonals, zeros)
    return None, zeros


def _flatten(pieces: list[Tensor]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(p.detach().cpu().numpy().ravel() for p in pieces)])
