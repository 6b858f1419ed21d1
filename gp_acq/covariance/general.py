"""The posterior covariance of any model with a Gaussian posterior, through `model.posterior`."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from botorch.posteriors.higher_order import HigherOrderGPPosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from gp_acq._linalg import roundoff
from gp_acq._torch import exact_posteriors, on_device
from gp_acq.covariance.base import Covariance, Sites
from gp_acq.covariance.prior import Prior, name_tasks

_POINTS = 256  # Each call of `posterior` gets at most twice as many.


class PosteriorCovariance(Covariance):
    """The covariance of some `outputs` of one `member` of a frozen model, block by block.

    `variance` is the outcome's scale, which sets the size of rounding errors.
    """

    def __init__(
        self,
        model: Model,
        outputs: Sequence[int],
        member: int = 0,
        variance: float = 1.0,
        prior: Prior | None = None,
    ) -> None:
        self.model, self.outputs, self.member = model, list(outputs), member
        self.prior, self._variance = prior, variance

    def embed(self, X: Tensor) -> Sites:
        diagonal = self._diagonal(X)
        return Sites(X, diagonal, diagonal.new_zeros(*diagonal.shape, 0))

    def noise(self, X: Tensor) -> Tensor:
        try:
            return (self._diagonal(X, noisy=True) - self._diagonal(X)).clamp_min(0)
        except NotImplementedError as error:
            raise UnsupportedError(
                f"{type(self.model).__name__} does not give the noise of a new run. Pass `noise`."
            ) from error

    def rows(self, X: Tensor) -> int:
        model = self.model
        named = isinstance(model, MultiTaskGP) and X.shape[-1] > model.num_non_task_features
        return 1 if named else len(self.outputs)

    def with_trend(self, trend: str) -> Covariance:
        raise UnsupportedError(
            "A trend needs the covariance of the runs, which this "
            f"{type(self.model).__name__} does not expose. Use trend=None, or an exact GP."
        )

    def floor(self, a: Sites) -> Tensor:
        return roundoff(a.diagonal.abs() + self._variance)

    def base_cross(self, a: Sites, b: Sites) -> Tensor:
        X, Z = a.inputs.flatten(0, -2), b.inputs
        if isinstance(self.model, MultiTaskGP) and X.shape[-1] != Z.shape[-1]:
            X, Z = self._name_tasks(X, self.model), self._name_tasks(Z, self.model)
        p = self.rows(X)

        def block(x: Tensor, z: Tensor) -> Tensor:
            return self.joint(torch.cat([x, z]))[: p * len(x), p * len(x) :]

        rows = []
        for x in X.split(_POINTS):
            rows.append(torch.cat([block(x, z) for z in Z.split(_POINTS)], -1))
        return torch.cat(rows).reshape(*a.diagonal.shape, -1)

    def base_gram(self, a: Sites) -> Tensor:
        q, r = a.inputs.shape[-2], a.diagonal.shape[-1]
        found = []
        # Batches are flattened, since models differ in how they broadcast them.
        batches = a.inputs.reshape(-1, *a.inputs.shape[-2:])
        for part in batches.split(max(_POINTS // q, 1)):
            joint = self.joint(part.flatten(0, 1)).reshape(len(part), r, len(part), r)
            found.append(joint.diagonal(dim1=0, dim2=2).movedim(-1, 0))
        return torch.cat(found).reshape(*a.diagonal.shape, r)

    def mean(self, X: Tensor) -> Tensor:
        """The `n x t` posterior means of the outputs at `n x d` points."""
        with exact_posteriors(), on_device(X.device):
            parts = [cast(Any, self.model.posterior(part)).mean for part in X.split(_POINTS)]
        mean = torch.cat([part.reshape(-1, *part.shape[-2:])[self.member] for part in parts])
        return mean[:, self.outputs] if mean.shape[1] > len(self.outputs) else mean

    def joint(self, X: Tensor, noisy: bool = False) -> Tensor:
        """The `r x r` covariance of all that runs at `n x d` points observe."""
        c = joint_covariance(self.model, X, noisy)[self.member]
        if c.shape[1] > len(self.outputs):
            c = c[:, self.outputs][..., self.outputs]
        return c.flatten(0, 1).flatten(1, 2)

    def _diagonal(self, X: Tensor, noisy: bool = False) -> Tensor:
        parts = [self.joint(part, noisy).diagonal() for part in X.flatten(0, -2).split(_POINTS)]
        return torch.cat(parts).reshape(*X.shape[:-2], -1)

    def _name_tasks(self, X: Tensor, model: MultiTaskGP) -> Tensor:
        if X.shape[-1] > model.num_non_task_features:
            return X
        tasks = [model._output_tasks[i] for i in self.outputs]
        return name_tasks(X, X.new_tensor(tasks), model._task_feature)


def joint_covariance(model: Model, X: Tensor, noisy: bool = False) -> Tensor:
    """`model.posterior`'s covariance at `n x d` points, as `members x n x m x n x m`."""
    with exact_posteriors(), on_device(X.device):
        posterior = model.posterior(X, observation_noise=noisy)
        normal = getattr(posterior, "distribution", None)
        if not isinstance(normal, MultivariateNormal):
            raise not_gaussian(model, f"its posterior is a {type(posterior).__name__}")
        if isinstance(posterior, MultitaskGPPosterior | HigherOrderGPPosterior):
            raise UnsupportedError(
                f"{type(model).__name__}'s posterior gives variances but no covariances. Use "
                "MultiTaskGP for correlated outputs, or SingleTaskGP for independent ones."
            )
        c = normal.covariance_matrix
    n, m = len(X), normal.event_shape[1:].numel()
    if c.shape[-1] != n * m:
        raise UnsupportedError(
            f"{type(model).__name__} answers {n} points with {c.shape[-1] // m}. Remove the input "
            "transform that expands points, such as InputPerturbation."
        )
    if getattr(normal, "_interleaved", True):
        return c.reshape(-1, n, m, n, m)
    return c.reshape(-1, m, n, m, n).permute(0, 2, 1, 4, 3)


def not_gaussian(model: object, cause: str) -> UnsupportedError:
    """The error for a model whose variance would depend on what new runs return."""
    return UnsupportedError(
        f"The criteria need a Gaussian posterior and Gaussian noise, which {type(model).__name__} "
        f"lacks: {cause}. Use a GP regression model, such as SingleTaskGP."
    )
