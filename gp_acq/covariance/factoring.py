"""From a BoTorch model to its independent covariances, by the fastest path that is right."""

from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from botorch.models.model import Model
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform
from botorch.utils.transforms import is_ensemble
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from gpytorch.models import ExactGP
from linear_operator import to_dense
from torch import Tensor

from gp_acq._random import NoDraws, generator
from gp_acq._torch import frozen_copy
from gp_acq.covariance import unpacking
from gp_acq.covariance.base import Covariance
from gp_acq.covariance.component import Component
from gp_acq.covariance.exact import Design, ExactCovariance
from gp_acq.covariance.general import PosteriorCovariance, joint_covariance, not_gaussian
from gp_acq.covariance.gradient import read_gradient
from gp_acq.covariance.mean import KrigingMean
from gp_acq.covariance.prior import Prior
from gp_acq.covariance.sparse import SparseCovariance, is_sparse
from gp_acq.kernels.composition import unscaled
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.output_clip import OutputClip

# The code in these modules predicts from `forward` and the likelihood in the textbook way.
_TEXTBOOK = (
    "botorch.models.fully_bayesian",
    "botorch.models.fully_bayesian_multitask",
    "botorch.models.gpytorch",
    "botorch.models.map_saas",
    "botorch.models.model",
    "botorch.models.transforms.outcome",
    "gp_acq.kernels.sparse",
    "gp_acq.models.fitted",
    "gpytorch.kernels.kernel",
    "gpytorch.likelihoods.gaussian_likelihood",
    "gpytorch.likelihoods.hadamard_gaussian_likelihood",
    "gpytorch.likelihoods.noise_models",
    "gpytorch.models.exact_gp",
)
_PREDICTING = (
    "posterior",
    "__call__",
    "transform_inputs",
    "_get_train_prior_distribution",
    "_get_test_prior_mean_and_covariances",
)


def factor_model(model: Model, X: Tensor | None, like: Tensor) -> list[Component]:
    """The components of a model that is not a list, and whose runs are X.

    Each is scored on its standardized scale. `like` has the dtype and the device to work in.
    """
    _check_supported(model)
    model = frozen_copy(model, like.dtype)
    transform = getattr(model, "outcome_transform", None)
    if transform is None or getattr(transform, "_is_linear", True):
        return _components(model, X, like)
    del model.outcome_transform  # Only on the transformed scale is the posterior Gaussian.
    columns = 1 if isinstance(model, MultiTaskGP) else model.num_outputs
    limits = _limits(transform, like)
    components = []
    for part in _components(model, X, like):
        column = min(part.outputs.start, columns - 1)
        unwarp = partial(_unwarp, transform, columns, column)
        components.append(replace(part, unwarp=unwarp, limits=limits))
    return components


def _limits(transform: OutcomeTransform, like: Tensor) -> tuple[float, float] | None:
    """Those of an `OutputClip` among the transform's steps, on the model's scale."""
    steps = (
        list(transform.values()) if isinstance(transform, ChainedOutcomeTransform) else [transform]
    )
    clip = next((step for step in steps if isinstance(step, OutputClip)), None)
    if clip is None:
        return None
    given = clip.limits.to(like)
    finite = given.isfinite()
    values = given.where(finite, given[finite][0])[:, None]  # A finite one stands in for ±∞.
    for step in steps[steps.index(clip) + 1 :]:
        values = step(values)[0]
    floor, cap = values[:, 0].where(finite, given).tolist()
    return floor, cap


def _unwarp(transform: Any, columns: int, column: int, values: Tensor) -> Tensor:
    """Undo the transform for one of its `columns`, which it takes only all together."""
    Y = transform.untransform(values.reshape(-1, 1).expand(-1, columns))[0]
    return Y[:, column].view_as(values)


def _components(model: Model, X: Tensor | None, like: Tensor) -> list[Component]:
    """Factor the model's own prior if that gives its posterior, and otherwise call the model."""
    m = model.num_outputs
    count = unpacking.ensemble_size(model)
    scales = unpacking.outcome_variances(model, like[None] if X is None else X).rsqrt()
    if isinstance(model, GradientEnhancedGP) and X is not None:
        joint = read_gradient(model, X)
        return [Component(joint, KrigingMean(model, joint, range(1)), range(1), scales)]

    priors = [] if X is None else list(unpacking.priors(model, X))
    probes = None
    reference = None  # The model's own posterior covariance at the probes, if it is in doubt.
    if X is not None and len(X):
        probes = _probes(X, unpacking.discrete_columns(model, X))
        if isinstance(model, ExactGP) and not all(_prior_agrees(model, p, probes) for p in priors):
            priors = []  # The model does more than its kernel says.
        if not (priors and _is_textbook(model)):
            with NoDraws():  # A variational GP that was never called draws its starting values.
                reference = joint_covariance(model, probes)

    # A component has a place: one member of an ensemble, and one group of outputs.
    batched = bool(priors) if reference is None else _independent(reference)
    correlated = m > 1 and (isinstance(model, MultiTaskGP) or not batched)
    groups = [range(m)] if correlated else [range(i, i + 1) for i in range(m)]
    places = [(member, outputs) for member in range(count) for outputs in groups]
    if len(priors) != len(places):
        priors = []

    tuned = []
    if X is not None and priors:
        tuned = list(map(_factored, priors, unpacking.designs(model, X, priors)))
    if tuned and probes is not None and reference is not None:
        expected = (reference[i, :, outputs[0], :, outputs[0]] for i, outputs in places)
        if not all(map(partial(_agrees, probes), tuned, expected)):
            tuned = []
    if tuned and isinstance(model, ExactGP):
        model._clear_cache()  # Frees its n x n matrices now, not at the next garbage collection.
        return [
            Component(c, KrigingMean(model, c, outputs), outputs, scales[outputs], 1 / count)
            for c, (_, outputs) in zip(tuned, places, strict=True)
        ]
    _check_noise(model, probes, reference)
    components = []
    for (i, outputs), prior in zip_longest(places, priors):
        c = PosteriorCovariance(model, outputs, i, scales[outputs].max().item() ** -2, prior)
        components.append(Component(c, c.mean, outputs, scales[outputs], 1 / count))
    return components


def _factored(prior: Prior, design: Design) -> ExactCovariance | SparseCovariance:
    """The tuned path for this kernel."""
    return (SparseCovariance if is_sparse(prior) else ExactCovariance)(prior, design)


def _is_textbook(model: Model) -> bool:
    """Whether the posterior is known to follow from the prior, so that it need not be called.

    A call would factor the runs again, and switch GPyTorch's settings for all threads meanwhile.
    """
    if not isinstance(model, ExactGP) or not vars(model).keys().isdisjoint(_PREDICTING):
        return False
    strategy = type(unscaled(model.covar_module)[0]).prediction_strategy
    methods = [getattr(strategy, "fget", strategy)]  # It may be a property.
    methods += [getattr(type(model), name) for name in _PREDICTING]
    classes = [
        type(m) for m in model.modules() if isinstance(m, OutcomeTransform | Likelihood | Noise)
    ]
    known = all(code.__module__ in _TEXTBOOK for code in [*methods, *classes])
    return known and isinstance(model.likelihood, unpacking.LIKELIHOODS)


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


def _check_noise(model: Model, probes: Tensor | None, reference: Tensor | None) -> None:
    if probes is not None and reference is not None and reference.shape[-1] > 1:
        noise = joint_covariance(model, probes, noisy=True) - reference
        if not _independent(noise, 1e-9 * reference.abs().max().item()):
            raise UnsupportedError(
                f"The noise of this {type(model).__name__} is correlated between outputs. "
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
    whole = (X.round() == X).all(0)
    return torch.where(whole, first, first.lerp(second, 0.382))


def _independent(covariance: Tensor, tolerance: float = 0.0) -> bool:
    """Whether a `members x n x m x n x m` covariance shows the outputs to be uncorrelated."""
    between = covariance.abs().amax(dim=(0, 1, 3)).fill_diagonal_(0)
    return bool((between <= tolerance).all())


def _prior_agrees(model: ExactGP, prior: Prior, probes: Tensor) -> bool:
    """Near the runs any posterior variance is small, so a wrong kernel shows only in the prior."""
    try:
        inputs = prior.inputs(probes)
        plain = Prior(prior.kernel, prior.transform)
        K = model.forward(prior.transform(probes)).lazy_covariance_matrix
        if isinstance(K, LazyEvaluatedKernelTensor):  # Evaluating it would switch a global setting.
            columns = prior.kernel.active_dims
            seen = inputs if columns is None else inputs[:, columns]
            if (
                K.kernel is prior.kernel
                and K.x1.equal(seen)
                and K.x2.equal(seen)
                and not any(K.params.values())
            ):
                return True
            K = K.kernel.forward(K.x1, K.x2, **K.params)
        k = plain(inputs, inputs).diagonal_scatter(plain.diagonal(inputs))
        expected = prior.transform.own(to_dense(K), 2)
        return bool((k - expected).abs().max() <= 1e-6 * expected.abs().max())
    except (RuntimeError, IndexError):  # The kernel takes other inputs, as after a neural network.
        return False


def _agrees(probes: Tensor, covariance: Covariance, expected: Tensor) -> bool:
    sites = covariance.embed(probes)
    # GPyTorch's distances are good to the root of eps, which Matérn 1/2 passes on to its values.
    tolerance = 1e-4 * expected.abs().max() + 1e8 * covariance.floor(sites).max()
    return bool((covariance.gram(sites) - expected).abs().max() <= tolerance)
