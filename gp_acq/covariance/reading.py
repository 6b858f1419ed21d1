"""From a BoTorch model to its independent covariances, by the fastest path that is right."""

from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from torch import Tensor

from gp_acq._random import generator, seeded
from gp_acq._torch import frozen_copy
from gp_acq.covariance import members
from gp_acq.covariance.base import Covariance
from gp_acq.covariance.exact import Design, ExactCovariance
from gp_acq.covariance.general import PosteriorCovariance, joint_covariance, not_gaussian
from gp_acq.covariance.gradient import read_gradient
from gp_acq.covariance.prior import Prior
from gp_acq.covariance.sparse import SparseCovariance, is_sparse
from gp_acq.models.gradient import GradientEnhancedGP


class Part(NamedTuple):
    """One member's covariance of some of a model's outputs."""

    covariance: Covariance
    outputs: range
    stds: Tensor
    """The scale by which the model standardizes each of those outputs."""
    share: float
    """1 over the number of members."""


def read_parts(model: Model, like: Tensor, trend: str | None) -> list[Part]:
    """Read a model that is not a list. `like` has the dtype and the device to work in."""
    _check_supported(model)
    model = frozen_copy(model, like.dtype)
    if not getattr(getattr(model, "outcome_transform", None), "_is_linear", True):
        del model.outcome_transform  # Only on the transformed scale is the posterior Gaussian.
    X = members.training_inputs(model)
    X = None if X is None else X.to(like)
    m, count = model.num_outputs, members.ensemble_size(model)
    stds = members.outcome_variances(model, like[None] if X is None else X).sqrt()
    if isinstance(model, GradientEnhancedGP) and X is not None:
        joint = read_gradient(model, X)
        return [Part(joint if trend is None else joint.with_trend(trend), range(1), stds, 1.0)]

    probes, reference = None, None
    if X is not None and len(X):
        probes = _probes(X, members.discrete_columns(model))
        with seeded(0):  # A variational GP that was never called draws its starting values.
            reference = joint_covariance(model, probes)
    correlated = m > 1 and (isinstance(model, MultiTaskGP) or not _independent(reference))
    groups = [range(m)] if correlated else [range(i, i + 1) for i in range(m)]
    places = [(member, outputs) for member in range(count) for outputs in groups]

    def expected(joint: Tensor) -> list[Tensor]:
        return [joint[i, :, outputs[0], :, outputs[0]] for i, outputs in places]

    priors = [] if X is None else list(members.priors(model, X))
    if priors and probes is not None and isinstance(model, ExactGP):
        blocks = expected(joint_covariance(model, probes, prior=True))
        if not all(map(partial(_prior_agrees, probes), priors, blocks)):
            priors = []  # The model does more than its kernel says.
    if len(priors) != len(places):
        priors = []

    covariances: list[Covariance] = []
    if X is not None and priors:
        covariances = list(map(_factored, priors, members.designs(model, X, priors)))
    if covariances and probes is not None and reference is not None:
        agree = all(map(partial(_agrees, probes), covariances, expected(reference)))
        covariances = covariances if agree else []
    if covariances and trend is not None:
        covariances = [covariance.with_trend(trend) for covariance in covariances]
    if covariances and isinstance(model, ExactGP):
        model._clear_cache()  # Frees its n x n matrices now, not at the next garbage collection.
    else:
        _check_general(model, probes, reference, trend)
        covariances = [
            PosteriorCovariance(model, outputs, i, stds[outputs].min().item() ** 2, prior)
            for (i, outputs), prior in zip_longest(places, priors)
        ]
    return [
        Part(covariance, outputs, stds[outputs], 1 / count)
        for covariance, (_, outputs) in zip(covariances, places, strict=True)
    ]


def _factored(prior: Prior, design: Design) -> Covariance:
    """The tuned path for this kernel."""
    return (SparseCovariance if is_sparse(prior) else ExactCovariance)(prior, design)


def _check_supported(model: Model) -> None:
    if isinstance(model, EnsembleModel):
        raise not_gaussian(model, "it predicts values with no covariance")
    if check_if_fitted := getattr(model, "_check_if_fitted", None):  # Fully Bayesian models.
        check_if_fitted()
    likelihood = getattr(model, "likelihood", None)
    if likelihood is not None and not isinstance(likelihood, _GaussianLikelihoodBase):
        raise not_gaussian(model, f"its likelihood is a {type(likelihood).__name__}")
    if any(getattr(part, "grid_is_dynamic", False) for part in model.modules()):
        raise UnsupportedError(
            "A GridInterpolationKernel without grid_bounds moves its grid to the points that it is "
            "asked about, so a point has no single value. Give it grid_bounds."
        )
    try:
        batch = model.batch_shape
    except NotImplementedError:
        return
    if len(batch) > (1 if is_ensemble(model) else 0):
        raise UnsupportedError(
            f"The model is a batch of {tuple(batch)} separate models. Build one criterion for each."
        )


def _check_general(
    model: Model, probes: Tensor | None, reference: Tensor | None, trend: str | None
) -> None:
    name = type(model).__name__
    if trend is not None:
        raise UnsupportedError(
            f"A trend needs the covariance of the runs, which this {name} does not expose. "
            "Use trend=None, or an exact GP."
        )
    if probes is not None and reference is not None and reference.shape[-1] > 1:
        noise = joint_covariance(model, probes, noisy=True) - reference
        if not _independent(noise, 1e-9 * reference.abs().max().item()):
            raise UnsupportedError(
                f"The noise of this {name} is correlated between outputs. "
                "Give its likelihood rank=0."
            )


def _probes(X: Tensor, discrete: set[int], count: int = 6) -> Tensor:
    """Points between the runs. A column of whole numbers, such as categories, stays whole."""
    rows = torch.randint(len(X), (2, count, X.shape[1]), generator=generator(0), device="cpu")
    first, second = (X.gather(0, index) for index in rows.to(X.device))
    if (X == X[0]).all():  # Nothing lies between the runs, so step away from them.
        steps = torch.linspace(0, 0.3, count, dtype=X.dtype, device=X.device)[:, None]
        free = X.new_tensor([i not in discrete for i in range(X.shape[1])])
        return first + steps * free * torch.where(first == 0, 1.0, -first)
    return torch.where((X.round() == X).all(0), first, first.lerp(second, 0.382))


def _independent(covariance: Tensor | None, tolerance: float = 0.0) -> bool:
    """Whether a `members x n x m x n x m` covariance shows the outputs to be uncorrelated."""
    if covariance is None:
        return False
    between = covariance.abs().amax(dim=(0, 1, 3)).fill_diagonal_(0)
    return bool((between <= tolerance).all())


def _prior_agrees(probes: Tensor, prior: Prior, expected: Tensor) -> bool:
    """Near the runs any posterior variance is small, so a wrong kernel shows only in the prior."""
    try:
        inputs = prior.inputs(probes)
        k = prior(inputs, inputs).diagonal_scatter(prior.diagonal(inputs))
    except (RuntimeError, IndexError):  # The kernel takes other inputs, as after a neural network.
        return False
    return bool((k - expected).abs().max() <= 1e-6 * expected.abs().max())


def _agrees(probes: Tensor, covariance: Covariance, expected: Tensor) -> bool:
    sites = covariance.embed(probes)
    # GPyTorch's distances are good to the root of eps, which Matérn 1/2 passes on to its values.
    tolerance = 1e-4 * expected.abs().max() + 1e8 * covariance.floor(sites).max()
    return bool((covariance.gram(sites) - expected).abs().max() <= tolerance)
