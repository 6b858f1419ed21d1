"""A Gaussian process that learns from values and gradients."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean, ZeroMean
from gpytorch.models import ExactGP
from linear_operator.operators import (
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gp_acq._checks import as_points, working_dtype
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.gradient_data import GradientData, GradientLikelihood, fitted_transforms


class GradientEnhancedGP(ExactGP, GPyTorchModel):
    """An exact GP with one output, conditioned on the value and the gradient at each run.

    `posterior` is over the value, as for any BoTorch model, and `joint_posterior` adds the
    gradient. Fit it with `fit_model(X, Y, bounds, dY=dY)`, or with BoTorch's `fit_gpytorch_mll`.
    The criteria count the gradient that a new run will bring. Factoring takes O(n³ (d+1)³) time.
    See Narayan, Yan and Zhou, section 2.3 and appendix B.

    All data are in the user's units; the model applies the chain rule for its transforms.

    Args:
        train_X: `n x d` inputs.
        train_Y: `n x 1` values.
        train_dY: `n x d` gradients.
        train_Yvar: The noise variance of the values: a number or `n x 1`. It is used as given,
            however small. The default is to learn it.
        train_dYvar: That of the gradients: a number, `d` or `n x d`. The default is to learn one
            for each input.
        covar_module: The kernel of the value on the transformed inputs, any that `GradientKernel`
            takes. The default is BoTorch's RBF with an output scale.
        mean_module: `ConstantMean`, the default, or `ZeroMean`.
        input_transform: `Normalize`, `InputStandardize`, `AffineInputTransform` or `None`. The
            default is `None` if `covar_module` is given, and otherwise `Normalize`, since the
            default kernel's prior presumes the unit cube.
        outcome_transform: `Standardize`, the default, or `None`. Both transforms are copied, and
            fitted to the data unless they are fitted already and in eval mode.
    """

    _num_outputs = 1
    likelihood: GradientLikelihood
    input_transform: AffineInputTransform
    outcome_transform: Standardize
    train_inputs: tuple[Tensor]
    train_targets: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor,
        train_Yvar: Tensor | float | None = None,
        train_dYvar: Tensor | float | None = None,
        *,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        outcome_transform: OutcomeTransform | _DefaultType | None = DEFAULT,
    ) -> None:
        runs = GradientData.checked(
            train_X, train_Y, train_dY, train_Yvar, train_dYvar, prefix="train_"
        )
        if mean_module is not None and type(mean_module) not in (ConstantMean, ZeroMean):
            raise TypeError(
                f"mean_module must be ConstantMean or ZeroMean, not {type(mean_module).__name__}."
            )
        super().__init__(runs.X, runs.Y, GradientLikelihood(runs.Yvar, runs.dYvar, runs.X))
        with torch.device("cpu"):
            if covar_module is None:
                covar_module = ScaleKernel(get_covar_module_with_dim_scaled_prior(runs.X.shape[1]))
            elif input_transform is DEFAULT:
                input_transform = None
            self.mean_module = ConstantMean() if mean_module is None else mean_module
            for name, transform in fitted_transforms(runs, input_transform, outcome_transform):
                self.add_module(name, transform)
        is_joint = isinstance(covar_module, GradientKernel)
        self.covar_module = covar_module if is_joint else GradientKernel(covar_module)
        if self.covar_module.batch_shape:
            raise ValueError("covar_module must not be batched: the model has one output.")
        self._runs = runs
        self._cache: tuple[Tensor, Tensor, Tensor] | None = None
        self.to(runs.X)
        self._scale_data()

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior of the q(d+1) rows at `... x q x d` points, in the model's scaled units."""
        if self.training:
            X = self.transform_inputs(X)
        return MultivariateNormal(self._prior_mean(X, X.shape[-1]), self.covar_module(X))

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of the value at `... x q x d` points, of shape `... x q x 1`.

        `observation_noise=True` adds the values' mean noise. A `... x q x 1` tensor is added on
        the standardized scale, as in BoTorch.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"The model has the one output 0, not {output_indices}.")
        noise = observation_noise if isinstance(observation_noise, Tensor) else None
        if observation_noise is True:
            noise = self.likelihood.values.noise.mean()
        posterior = GPyTorchPosterior(MultivariateNormal(*self._predict(X, noise, gradient=False)))
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def joint_posterior(self, X: Tensor, observation_noise: bool = False) -> GPyTorchPosterior:
        """The posterior of the value and the gradient at `... x q x d` points.

        Its shape is `... x q x (d+1)`, so `.mean[..., 1:]` is the gradient of the predicted value.
        """
        noise = self.likelihood.variances(len(self._runs.X)).mean(0) if observation_noise else None
        mean, covariance = self._predict(X, noise, gradient=True)
        mean = mean.unflatten(-1, (X.shape[-2], -1))
        return GPyTorchPosterior(MultitaskMultivariateNormal(mean, covariance))

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, dY: Tensor | None = None, Yvar: Any = None, dYvar: Any = None
    ) -> Self:
        """A copy with more runs, and the same hyperparameters and transforms.

        The arguments are as the constructor's. A known noise defaults to its mean so far.
        """
        if dY is None:
            raise ValueError("GradientEnhancedGP needs the new runs' gradients too. Pass dY.")
        X = as_points(X, "X", self._runs.X.shape[1], like=self._runs.X)
        runs = self._runs.extended(GradientData.checked(X, Y, dY, Yvar, dYvar))
        model = copy.deepcopy(self).train()
        model._runs = runs
        model._scale_data()
        return model.train(self.training)

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> None:
        """Load hyperparameters and transforms, and scale this model's own data by the latter.

        `keep_transforms` is accepted for BoTorch's sake. The data always follow the transforms.
        """
        training = self.training
        self.train()
        super().load_state_dict(state_dict, strict, keep_transforms=False, assign=assign)
        self._scale_data()
        self.train(training)

    def _apply(self, fn: Any) -> Self:  # type: ignore[override]
        self._runs = GradientData._make(None if part is None else fn(part) for part in self._runs)
        if self._original_train_inputs is not None:
            self._original_train_inputs = self._runs.X
        return super()._apply(fn)

    def units(self) -> tuple[Tensor, Tensor]:
        """The `d+1` offsets and scales that take a run's rows from scaled units to the user's."""
        offset = self._runs.X.new_zeros(self._runs.X.shape[1] + 1)
        scale = torch.ones_like(offset)
        if hasattr(self, "input_transform"):
            scaled = getattr(self.input_transform, "indices", slice(None))
            scale[1:][scaled] = 1 / self.input_transform.coefficient.flatten()
        if hasattr(self, "outcome_transform"):
            offset[0] = self.outcome_transform.get_buffer("means").squeeze()
            scale = scale * self.outcome_transform.get_buffer("stdvs").squeeze()
        return offset, scale

    def _scale_data(self) -> None:
        X, Y, dY, Yvar, dYvar = self._runs
        offset, scale = self.units()
        ExactGP.set_train_data(
            self, X, ((torch.cat([Y, dY], 1) - offset) / scale).flatten(), strict=False
        )
        if Yvar is not None:
            self.likelihood.values.noise = Yvar / scale[:1] ** 2
        if dYvar is not None:
            self.likelihood.gradients.noise = dYvar / scale[1:] ** 2

    def _prior_mean(self, X: Tensor, slopes: int) -> Tensor:
        value = self.mean_module(X).to(X).unsqueeze(-1)
        return torch.nn.functional.pad(value, (0, slopes)).flatten(-2)

    @torch.no_grad()
    def _factor(self, train_X: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor L of the data's covariance, and L⁻¹ (y − mean).

        They are kept with all that they depend on, so they cannot go stale.
        """
        noise = self.likelihood.variances(len(train_X)).flatten()
        parts = (train_X, noise, self.train_targets, *self.parameters())
        state = torch.cat([part.flatten() for part in parts])
        if self._cache is None or not self._cache[0].to(state).equal(state):
            K = self.covar_module.forward(train_X, train_X)
            L = psd_safe_cholesky(K + noise.diag())
            residual = self.train_targets - self._prior_mean(train_X, train_X.shape[1])
            self._cache = state, L, torch.linalg.solve_triangular(L, residual[:, None], upper=False)
        return self._cache[1].to(train_X), self._cache[2].to(train_X)

    def _predict(
        self, X: Tensor, noise: Tensor | None, *, gradient: bool
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance of the rows at `X`, in the user's units."""
        d = self._runs.X.shape[1]
        if X.ndim < 2 or X.shape[-1] != d:
            raise ValueError(f"X must have shape ... x q x {d}, but has shape {tuple(X.shape)}.")
        self.eval()
        X = self.transform_inputs(X.to(self._runs.X))
        precise, train_X = (x.to(working_dtype(X.device)) for x in (X, self.train_inputs[0]))
        L, whitened = self._factor(train_X)
        # Solving from the right folds the batch into the rows, where a broadcast would copy L.
        K = self.covar_module.forward(precise, train_X, gradients=(gradient, True))
        V = torch.linalg.solve_triangular(L.T, K.flatten(0, -2), upper=True, left=False)
        V = V.reshape(K.shape)
        mean = self._prior_mean(precise, d * gradient) + (V @ whitened).squeeze(-1)

        offset, scale = (part[: 1 + d * gradient] for part in self.units())

        def prior(x1: Tensor, x2: Tensor) -> Tensor:
            K = self.covar_module.forward(x1, x2, gradients=(gradient, gradient))
            return scale.repeat(x1.shape[-2]).unsqueeze(1) * K * scale.repeat(x2.shape[-2])

        # Lazy, so that the mean and variance at many points need no q x q matrix.
        q, p = X.shape[-2], len(scale)
        V = (scale.repeat(q).unsqueeze(1) * V).to(X)
        covariance = KernelLinearOperator(X, X, prior, (p, p)) + MatmulLinearOperator(V, -V.mT)
        if noise is not None:
            noise = (noise.to(X) * scale**2).expand(*X.shape[:-1], p)
            covariance = covariance + DiagLinearOperator(noise.flatten(-2))
        return (offset.repeat(q) + scale.repeat(q) * mean).to(X), covariance
