"""The BoTorch models that `fit_model` returns, where BoTorch's own fall short."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor
from torch.nn import Module, ModuleList

from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.posterior import NOT_GAUSSIAN


class KnownNoiseLikelihood(FixedNoiseGaussianLikelihood):
    """A variance for each run, however small. GPyTorch's constructor rounds it up to 1e-6."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise

    def get_fantasy_likelihood(self, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """The likelihood with more runs, whose `... x q` noise must be given."""
        if noise is None:
            raise ValueError("The model knows the noise of each run. Pass the new runs' as noise.")
        parts = self.noise_covar.noise, noise
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return type(self)(torch.cat([part.expand(*batch, -1) for part in parts], -1))


class OutcomeChain(ChainedOutcomeTransform):
    """A clip or a warp, and then `standardize`. It says what to use in place of its scale."""

    def __getattr__(self, name: str) -> Tensor | Module:
        if name in ("means", "stdvs"):
            raise AttributeError(
                f"This model warps or clips its output, so `{name}` is not its scale. To put "
                "results and variances on that scale, call model.outcome_transform(Y, noise)."
            )
        return super().__getattr__(name)


class FittedGP(SingleTaskGP):
    """A `SingleTaskGP` with one output, whose caches survive a move and `inference_mode`."""

    prediction_strategy: DefaultPredictionStrategy | None
    _has_inference_caches = False

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        """The prior or the posterior. Autograd refuses caches that `inference_mode` filled."""
        if self._has_inference_caches and not torch.is_inference_mode_enabled():
            self.prediction_strategy = None
        self._has_inference_caches = torch.is_inference_mode_enabled()
        return super().__call__(*args, **kwargs)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As in BoTorch."""
        _check_weighted_sum([self], posterior_transform)
        return super().posterior(X, output_indices, observation_noise, posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Self:  # type: ignore[override]
        """A copy with more runs, as in BoTorch, whether or not the model has predicted yet."""
        if self.prediction_strategy is None or self._has_inference_caches:
            self.posterior(X)
        return cast(Self, super().condition_on_observations(X, Y, **kwargs))

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since `[0]` is the only subset."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has the one output 0, not {idcs}.")
        return copy.deepcopy(self)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        self.prediction_strategy = None
        return super()._apply(fn)


class FittedGPList(ModelListGP):
    """A `ModelListGP` whose members condition themselves. BoTorch's skips their `Normalize`."""

    models: ModuleList

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As in BoTorch."""
        chosen = self.models if output_indices is None else [self.models[j] for j in output_indices]
        _check_weighted_sum(chosen, posterior_transform)
        return super().posterior(X, output_indices, observation_noise, posterior_transform)

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Tensor | list[Tensor],
        Y: Tensor,
        *,
        noise: Tensor | None = None,
        dY: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """A copy with more runs, and the same hyperparameters and transforms.

        Args:
            X: `... x q x d` inputs, or a list of those for each of the m outputs.
            Y: `... x q x m` results.
            noise: `... x q x m` variances, in the units of Y squared as for any `ModelListGP`.
            dY: `q x m x d` gradients, if the model was fitted to gradients.
            **kwargs: For each member's `condition_on_observations`.
        """
        m = self.num_outputs
        inputs = [X] * m if isinstance(X, Tensor) else X
        if len(inputs) != m or Y.shape[-1] != m:
            raise ValueError(
                f"The model has {m} outputs, but X is for {len(inputs)} and Y has {Y.shape[-1]}."
            )
        if noise is not None and noise.shape != Y.shape[-max(noise.ndim, 2) :]:
            raise ValueError(f"noise must have shape {tuple(Y.shape)}, not {tuple(noise.shape)}.")
        if dY is not None and dY.shape[:-1] != Y.shape:
            raise ValueError(
                f"dY must have shape {(*Y.shape, inputs[0].shape[-1])}, not {tuple(dY.shape)}."
            )
        members = []
        for j, model in enumerate(cast(Iterable[FittedGP | GradientEnhancedGP], self.models)):
            own = kwargs | ({} if dY is None else {"dY": dY[..., j, :]})
            if noise is not None and isinstance(model, GradientEnhancedGP):
                own["Yvar"] = noise[..., [j]]
            elif noise is not None:  # A SingleTaskGP takes it standardized.
                own["noise"] = model.outcome_transform(Y[..., [j]], noise[..., [j]])[1]
            members.append(model.condition_on_observations(inputs[j], Y[..., [j]], **own))
        return type(self)(*members).train(self.training)


def _check_weighted_sum(models: Iterable[Module], transform: PosteriorTransform | None) -> None:
    """BoTorch's own error would name neither the cause nor a way out."""
    outcomes = (getattr(model, "outcome_transform", None) for model in models)
    weighted = isinstance(transform, ScalarizedPosteriorTransform)
    if weighted and not all(getattr(outcome, "_is_linear", True) for outcome in outcomes):
        raise UnsupportedError(NOT_GAUSSIAN)
