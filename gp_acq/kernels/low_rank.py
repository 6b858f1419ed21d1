"""The matrices of the sparse kernels, and prediction from them in O(n s²)."""

from copy import deepcopy
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    LowRankRootAddedDiagLinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from gp_acq._checks import working_dtype
from gp_acq._linalg import ridge_qr
from gp_acq.kernels.deferred import DeferredMatrix


class LowRank(LowRankRootLinearOperator):
    """G Gᵀ, which keeps its structure when it is scaled or noise is added."""

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiagLinearOperator):
            return NoisyLowRank(self, other)
        return LinearOperator.__add__(self, other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other > 0).all():
            return LowRank(self.root.to_dense() * other.sqrt()[..., None, None])
        return super()._mul_constant(other)


class LowRankPlusDiagonal(LowRankRootAddedDiagLinearOperator):
    """G Gᵀ + Λ, which keeps its structure when it is scaled or noise is added."""

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiagLinearOperator):
            return NoisyLowRank(self._linear_op, self._diag_tensor + other)
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other > 0).all():  # The parent's test fails on a batch of scales.
            return type(self)(*(part._mul_constant(other) for part in self.linear_ops))
        return LinearOperator._mul_constant(self, other)


class NoisyLowRank(LowRankPlusDiagonal):
    """The covariance of observations. A likelihood asks for it as a dense matrix."""

    def to_dense(self) -> Tensor:
        root, diagonal = _root_and_diagonal(self)
        n, s = root.shape[-2:]
        if n <= max(2 * s, 256) or not (diagonal > 0).all():
            return super().to_dense()
        return DeferredMatrix.of(root, diagonal)


def _root_and_diagonal(matrix: LinearOperator) -> tuple[Tensor, Tensor]:
    """The `... x n x s` root and the `... x n` diagonal of one of the matrices above."""
    if isinstance(matrix, LowRank):
        root = matrix.root.to_dense()
        return root, root.new_zeros(root.shape[:-1])
    low_rank, rest = matrix.linear_ops
    root, diagonal = low_rank.root.to_dense(), rest.diagonal()
    return root.expand(*matrix.shape[:-1], -1), diagonal.expand(matrix.shape[:-1])


class LowRankStrategy(DefaultPredictionStrategy):
    """Predicts from the posterior of the s weights, so a new point costs O(s²) whatever n is.

    GPyTorch keeps a strategy until the model is put in train mode. This one also starts again
    when a parameter of the kernel or the likelihood has changed.
    """

    def __init__(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._kernel = train_prior_dist.lazy_covariance_matrix.kernel
        self._state: list[Tensor] = []

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance. Train and test runs share only the weights."""
        # GPyTorch never shows a conditioned copy's kernel to its strategy, but this block holds it.
        cross = test_train_covar
        scales: list[Tensor] = []
        while isinstance(cross, ConstantMulLinearOperator):  # One for each `ScaleKernel`.
            scales.append(cross.expanded_constant)
            cross = cross.base_linear_op
        if isinstance(cross, LazyEvaluatedKernelTensor):
            factor, weights = self._cached_weights(cross.kernel, scales)
        else:  # Lazy evaluation is off.
            factor, weights = self._cached_weights(self._kernel, [])
        root, diagonal = _root_and_diagonal(test_test_covar)
        # Folding the batch into the rows saves a copy of the factor for each batch member.
        spread = torch.einsum("...qs,...ts->...qt", root.to(factor), factor)
        mean = test_mean + (spread @ weights).squeeze(-1).to(test_mean)
        spread = spread.to(root).expand(*mean.shape, -1)
        covariance = MatmulLinearOperator(spread, spread.mT)
        return mean, covariance + DiagLinearOperator(diagonal.expand(mean.shape))

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "LowRankStrategy":
        """The strategy of a copy of the model that has more data."""
        lazy = full_output.lazy_covariance_matrix
        # The copy must not follow later changes to this model's kernel.
        lazy = LazyEvaluatedKernelTensor(lazy.x1, lazy.x1, kernel=deepcopy(self._kernel))
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        prior = MultivariateNormal(full_output.mean, lazy)
        return LowRankStrategy(full_inputs, prior, full_targets, likelihood)

    def _cached_weights(self, kernel: Kernel, scales: list[Tensor]) -> tuple[Tensor, Tensor]:
        if settings.detach_test_caches.off():
            return self._weights(kernel, scales)
        modules = kernel, self.likelihood
        state = [t for module in modules for t in (*module.parameters(), *module.buffers())]
        state += scales
        if len(state) != len(self._state) or not all(map(torch.equal, state, self._state)):
            with torch.no_grad():
                self._cached = self._weights(kernel, scales)
            self._state = [tensor.detach().clone() for tensor in state]
        return self._cached

    def _weights(self, kernel: Kernel, scales: list[Tensor]) -> tuple[Tensor, Tensor]:
        """L⁻¹ and L⁻¹ Gᵀ D⁻¹ (y − mean), where L Lᵀ = I + Gᵀ D⁻¹ G."""
        mean, lazy = self.train_prior_dist.mean, self.train_prior_dist.lazy_covariance_matrix
        K = kernel.forward(lazy.x1, lazy.x1, **lazy.params)
        for scale in scales:
            K = K.mul(scale)
        noisy = self.likelihood(MultivariateNormal(mean, K), self.train_inputs)
        dtype = working_dtype(mean.device)
        G, D = (part.to(dtype) for part in _root_and_diagonal(noisy.lazy_covariance_matrix))
        eye = torch.eye(G.shape[-1], dtype=dtype, device=G.device)
        std = D.sqrt()
        Q, R = ridge_qr(G, std, eye)
        residual = ((self.train_labels - mean).to(G) / std).unsqueeze(-1)
        inverse = torch.linalg.solve_triangular(R.mT, eye, upper=False)
        return inverse, Q[..., : G.shape[-2], :].mT @ residual
