"""A Gaussian process that learns from values and gradients."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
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
    RootLinearOperator,
)
from torch import Tensor

from gp_acq._checks import as_points, as_tensor, working_dtype
from gp_acq._linalg import cholesky, roundoff, safe_cholesky
from gp_acq.kernels.gradient import GradientKernel
from gp_acq.models.gradient_data import (
    GradientData,
    GradientLikelihood,
    fitted_transforms,
    noise_model,
)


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

    Example:
        >>> fitted = fit_model(X, X**2, box, dY=2 * X)
        >>> fitted.joint_posterior(grid[5:6]).mean.round(decimals=2).tolist()  # At 0.5.
        [[0.25, 1.0]]

    References:
        Narayan, Yan and Zhou (2021), https://doi.org/10.1016/j.jcp.2020.110094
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
        noise = self._noises().mean(0) if observation_noise else None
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
        X = as_points(X, "X", self._runs.X.shape[-1], like=self._runs.X)
        return self._extended(GradientData.checked(X, Y, dY, Yvar, dYvar))

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        propagate_grads: bool = False,
    ) -> Self:
        """A `sample_shape x ...` batch of models, each with drawn runs at `... x q x d` points.

        A drawn run brings its gradient too. `observation_noise` is the `q x 1` or `1 x 1` variance
        of the new values on the standardized scale, as in BoTorch, and by default the mean so far.
        The result is always differentiable in X, whatever `propagate_grads` says.
        """
        q, scale, Yvar = X.shape[-2], self.units()[1], None
        noise = self._noises().mean(0).repeat(q, 1)
        if observation_noise is not None:
            given = as_tensor(observation_noise, "observation_noise", like=noise)
            if given.shape not in ((q, 1), (1, 1)) or (given < 0).any():
                raise ValueError(
                    f"observation_noise must be ({q}, 1) or (1, 1) variances, none negative, "
                    f"but has shape {tuple(given.shape)}."
                )
            noise[:, :1], Yvar = given, given.expand(q, 1) * scale[0] ** 2
        X = X.to(noise)
        if q == 0:  # A decoupled list leaves some outputs out.
            rows = X.new_empty(*sampler.sample_shape, *X.shape[:-1], len(scale))
        else:
            mean, covariance = self._predict(X, noise, gradient=True)
            U = self.transform_inputs(X)
            prior = self.covar_module.forward(U, U, diag=True) * scale.repeat(q) ** 2
            # GPyTorch's jitter would be the same for all rows, whose units differ.
            root = RootLinearOperator(cholesky(covariance.to_dense(), roundoff(prior))[0])
            draws = sampler(GPyTorchPosterior(MultivariateNormal(mean, root)))
            rows = draws[..., 0].unflatten(-1, (q, -1))
        return self._extended(GradientData(X, rows[..., :1], rows[..., 1:], Yvar, None))

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> Self:
        """Refuse GPyTorch's update, which has no gradients. BoTorch's `ModelListGP` calls it."""
        raise ValueError(
            "GradientEnhancedGP needs the new runs' gradients too. Call its own "
            "condition_on_observations(X, Y, dY), for each member if it is in a ModelListGP."
        )

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since `[0]` is the only subset."""
        if list(idcs) != [0]:
            raise ValueError(f"The model has the one output 0, not {idcs}.")
        return self._copy()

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

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        self._runs = GradientData._make(None if part is None else fn(part) for part in self._runs)
        if self._original_train_inputs is not None:
            self._original_train_inputs = self._runs.X
        self._cache = None
        return super()._apply(fn)

    def units(self) -> tuple[Tensor, Tensor]:
        """The `d+1` offsets and scales that take a run's rows from scaled units to the user's."""
        offset = self._runs.X.new_zeros(self._runs.X.shape[-1] + 1)
        scale = torch.ones_like(offset)
        if hasattr(self, "input_transform"):
            scaled = getattr(self.input_transform, "indices", slice(None))
            scale[1:][scaled] = 1 / self.input_transform.coefficient.flatten()
        if hasattr(self, "outcome_transform"):
            offset[0] = self.outcome_transform.get_buffer("means").squeeze()
            scale = scale * self.outcome_transform.get_buffer("stdvs").squeeze()
        return offset, scale

    def _noises(self) -> Tensor:
        """The `n x (d+1)` noise variances of the runs, in scaled units."""
        return self.likelihood.variances(self._runs.X.shape[-2])

    def _copy(self) -> Self:
        # The data are shared: they are never written to, and deepcopy refuses a fantasy's graph.
        data = self._runs, self.train_inputs, self.train_targets, self._original_train_inputs
        return copy.deepcopy(self, {id(part): part for part in (*data, self._cache)})

    def _extended(self, new: GradientData) -> Self:
        """A copy with the `new` runs. A learned noise becomes known if theirs is."""
        old = self._runs
        noise = self._noises().detach() * self.units()[1] ** 2
        if old.Yvar is None and new.Yvar is not None:
            old = old._replace(Yvar=noise[:, :1])
        if old.dYvar is None and new.dYvar is not None:
            old = old._replace(dYvar=noise[:, 1:])
        model = self._copy().train()
        model._runs = old.extended(new)
        model._scale_data()
        return model.train(self.training)

    def _scale_data(self) -> None:
        X, Y, dY, Yvar, dYvar = self._runs
        offset, scale = self.units()
        targets = ((torch.cat([Y, dY], -1) - offset) / scale).flatten(-2)
        inputs = X.expand(*Y.shape[:-2], -1, -1) if Y.ndim > 2 else X
        ExactGP.set_train_data(self, inputs, targets, strict=False)
        if Yvar is not None:
            self.likelihood.values = noise_model(Yvar / scale[:1] ** 2, 1, X)
        if dYvar is not None:
            self.likelihood.gradients = noise_model(dYvar / scale[1:] ** 2, X.shape[-1], X)

    def _prior_mean(self, X: Tensor, slopes: int) -> Tensor:
        value = self.mean_module(X).to(X).unsqueeze(-1)
        return torch.nn.functional.pad(value, (0, slopes)).flatten(-2)

    def _factor(self, train_X: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor L of the data's covariance, and L⁻¹ (y − mean) as a row.

        They are kept with all that they depend on, so they cannot go stale.
        """
        noise = self._noises().flatten()

        def compute() -> tuple[Tensor, Tensor]:
            K = self.covar_module.forward(train_X, train_X) + noise.diag()
            L = safe_cholesky(K)
            residual = self.train_targets - self._prior_mean(train_X, train_X.shape[-1])
            return L, _whiten(L, residual.unsqueeze(-2))

        if train_X.requires_grad:  # A fantasy, on its way to a gradient in the candidates.
            return compute()
        with torch.inference_mode(False), torch.no_grad():  # Autograd may read the cache later.
            parts = (train_X, noise, self.train_targets, *self.parameters())
            state = torch.cat([part.flatten() for part in parts])
            if self._cache is None or not self._cache[0].to(state).equal(state):
                self._cache = state, *compute()
        return self._cache[1].to(train_X), self._cache[2].to(train_X).view(*self.batch_shape, 1, -1)

    def _predict(
        self, X: Tensor, noise: Tensor | None, *, gradient: bool
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance of the rows at `X`, in the user's units."""
        d = self._runs.X.shape[-1]
        if X.ndim < 2 or X.shape[-1] != d:
            raise ValueError(f"X must have shape ... x q x {d}, but has shape {tuple(X.shape)}.")
        with torch.inference_mode(False):  # It may transform the training inputs, for good.
            self.eval()
        X = self.transform_inputs(X.to(self._runs.X))
        # A fantasy's `train_inputs` repeat for each draw, and BoTorch has detached them.
        train_X = self.transform_inputs(self._runs.X) if self.batch_shape else self.train_inputs[0]
        precise, train_X = (x.to(working_dtype(X.device)) for x in (X, train_X))
        L, whitened = self._factor(train_X)
        V = _whiten(L, self.covar_module.forward(precise, train_X, gradients=(gradient, True)))
        mean = self._prior_mean(precise, d * gradient) + (V @ whitened.mT).squeeze(-1)

        offset, scale = (part[: 1 + d * gradient] for part in self.units())

        def prior(x1: Tensor, x2: Tensor) -> Tensor:
            K = self.covar_module.forward(x1, x2, gradients=(gradient, gradient))
            return scale.repeat(x1.shape[-2]).unsqueeze(1) * K * scale.repeat(x2.shape[-2])

        # Lazy, so that the mean and variance at many points need no q x q matrix.
        q, p = X.shape[-2], len(scale)
        V = (scale.repeat(q).unsqueeze(1) * V).to(X)
        X, V, negated = (part.expand(*mean.shape[:-1], -1, -1) for part in (X, V, -V.mT))
        covariance = KernelLinearOperator(X, X, prior, (p, p)) + MatmulLinearOperator(V, negated)
        if noise is not None:
            noise = (noise.to(X) * scale**2).expand(*X.shape[:-1], p)
            covariance = covariance + DiagLinearOperator(noise.flatten(-2))
        return (offset.repeat(q) + scale.repeat(q) * mean).to(X), covariance


def _whiten(L: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹k for each row k of `... x batch x r x N` rows, where L is `batch x N x N`."""
    # The leading dimensions are folded into the rows, where a broadcast would copy L.
    count = rows.shape[: -L.ndim].numel()
    folded = rows.reshape(count, *rows.shape[-L.ndim :]).movedim(0, -3)
    solved = torch.linalg.solve_triangular(L.mT, folded.flatten(-3, -2), upper=True, left=False)
    return solved.reshape(folded.shape).movedim(-3, 0).reshape(rows.shape)
