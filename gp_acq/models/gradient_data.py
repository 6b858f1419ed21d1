"""The data of a gradient-enhanced GP, their noise, and the transforms whose chain rule it knows."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from botorch.models.transforms.input import AffineInputTransform, Normalize
from botorch.models.transforms.outcome import Standardize
from botorch.utils.types import DEFAULT
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, MultitaskHomoskedasticNoise
from gpytorch.module import Module
from gpytorch.priors import LogNormalPrior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from gp_acq._checks import as_points, as_results, as_tensor

_MIN_LEARNED_NOISE = 1e-8


class GradientData(NamedTuple):
    """Values, gradients and their known noise variances, in the user's units.

    Only fantasies have batches: those of the candidates, and before them those of the draws.
    """

    X: Tensor  # ... x n x d
    Y: Tensor  # ... x n x 1
    dY: Tensor  # ... x n x d
    Yvar: Tensor | None  # n x 1
    dYvar: Tensor | None  # n x d

    @classmethod
    def checked(
        cls, X: Any, Y: Any, dY: Any, Yvar: Any, dYvar: Any, prefix: str = ""
    ) -> "GradientData":
        """Check and copy what a user gave. `prefix` begins the arguments' names in errors."""
        X = as_points(X, f"{prefix}X").clone()
        n, d = X.shape
        if (Y := as_tensor(Y, f"{prefix}Y")).shape[1:] > (1,):
            raise ValueError(
                f"{prefix}Y must have shape ({n}, 1), but has shape {tuple(Y.shape)}. For several "
                "outputs, put one GradientEnhancedGP for each in a ModelListGP."
            )
        Y, dY = as_results(X, Y, as_tensor(dY, f"{prefix}dY"), prefix)
        Y, dY = Y.clone(), dY[:, 0].clone()
        Yvar = _variances(Yvar, f"{prefix}Yvar", Y, [(n,), (n, 1)])
        dYvar = _variances(dYvar, f"{prefix}dYvar", dY, [(d,), (n, d)])
        return cls(X, Y, dY, Yvar, dYvar)

    def extended(self, new: "GradientData") -> "GradientData":
        """These runs and then the `new`, whose noise defaults to the mean of the known ones."""
        parts: list[Any] = []
        for old, more in zip(self, new, strict=True):
            if old is not None:
                more = old.mean(0).expand(new.X.shape[-2], -1) if more is None else more
                batch = torch.broadcast_shapes(old.shape[:-2], more.shape[:-2])
                old = torch.cat([part.expand(*batch, -1, -1) for part in (old, more)], -2)
            parts.append(old)
        return GradientData(*parts)


class GradientLikelihood(_GaussianLikelihoodBase):
    """Independent Gaussian noise on the d + 1 rows of each run, in the model's scaled units.

    Args:
        value_noise: `n x 1` known variances, or `None` to learn one.
        gradient_noise: `n x d` known variances, or `None` to learn one for each input.
        like: The `n x d` training inputs.
    """

    def __init__(
        self, value_noise: Tensor | None, gradient_noise: Tensor | None, like: Tensor
    ) -> None:
        super().__init__(noise_covar=None)
        self.values = noise_model(value_noise, 1, like)
        self.gradients = noise_model(gradient_noise, like.shape[1], like)

    def variances(self, n: int) -> Tensor:
        """The `n x (d+1)` noise variances of the n training runs."""
        return torch.cat([self.values.noise.expand(n, -1), self.gradients.noise.expand(n, -1)], 1)

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, **kwargs: Any
    ) -> DiagLinearOperator:
        n = base_shape[-1] // (1 + self.gradients.noise.shape[-1])
        return DiagLinearOperator(self.variances(n).flatten())


def fitted_transforms(
    runs: GradientData, inputs: object, outcome: object
) -> Iterator[tuple[str, nn.Module]]:
    """Copies of the transforms that are in use, set from the data for good, with their names."""
    if inputs is not None:
        inputs = Normalize(runs.X.shape[1]) if inputs is DEFAULT else copy.deepcopy(inputs)
        if not (
            isinstance(inputs, AffineInputTransform)
            and inputs.transform_on_train
            and inputs.transform_on_eval
            and not inputs.reverse
            and not inputs.batch_shape
        ):
            raise TypeError(
                "input_transform must be a plain Normalize, InputStandardize or "
                f"AffineInputTransform, or None, not {inputs}. For any other, transform the "
                "inputs and the gradients yourself."
            )
        inputs.to(runs.X)(runs.X)  # In train mode, this call fits it.
        inputs.learn_coefficients = False
        yield "input_transform", inputs
    if outcome is not None:
        outcome = Standardize(1) if outcome is DEFAULT else copy.deepcopy(outcome)
        if type(outcome) is not Standardize:
            raise TypeError(
                f"outcome_transform must be Standardize or None, not {type(outcome).__name__}. "
                "For any other, transform the values and the gradients yourself."
            )
        outcome.to(runs.Y)
        if outcome.training or not outcome._is_trained:
            outcome.train()(runs.Y)
        yield "outcome_transform", outcome.eval()


def noise_model(known: Tensor | None, columns: int, like: Tensor) -> Module:
    """The `known` variances, or else one to learn for each of the `columns`."""
    if known is not None:
        model = FixedGaussianNoise(torch.ones_like(known))
        model.noise = known  # The constructor would round it up to 1e-6.
        return model
    with torch.device("cpu"):
        # Wider than BoTorch's prior, and on a log scale: most gradients come without noise.
        prior = LogNormalPrior(-2.0, 3.0)
        floor = GreaterThan(_MIN_LEARNED_NOISE, torch.exp, torch.log, initial_value=1e-2)
        return MultitaskHomoskedasticNoise(columns, prior, floor).to(like)


def _variances(value: Any, name: str, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor | None:
    if value is None:
        return None
    value = as_tensor(value, name, like=like).detach()
    if value.numel() != 1 and value.shape not in shapes:
        raise ValueError(
            f"{name} must be a number or have shape {shapes[0]} or {shapes[1]}, "
            f"but has shape {tuple(value.shape)}."
        )
    if (value < 0).any():
        raise ValueError(f"{name} is a variance, and must not be negative.")
    return value.reshape(-1, min(value.numel(), like.shape[1])).expand_as(like).clone()
