"""Taking a BoTorch model apart: its runs, its scales, and the prior of each GP in its batch."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from itertools import chain, product
from typing import cast

import torch
from botorch.models.approximate_gp import ApproximateGPyTorchModel, SingleTaskVariationalGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.model import Model, ModelList
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputTransform,
    NumericToCategoricalEncoding,
    OneHotToNumeric,
    Round,
)
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import IndexKernel, Kernel
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    HadamardGaussianLikelihood,
)
from gpytorch.models import ExactGP
from torch import Tensor

from gp_acq._torch import on_device
from gp_acq.covariance.exact import Design
from gp_acq.covariance.prior import MemberTransform, Prior, TaskPrior, name_tasks
from gp_acq.domains.space import SpaceScaling
from gp_acq.models.noise import PooledGP

_UNBATCHED = ("active_dims", "inducing_points")
LIKELIHOODS = (GaussianLikelihood, FixedNoiseGaussianLikelihood, HadamardGaussianLikelihood)


def leaves(model: Model) -> Iterator[Model]:
    """The model, or the models of a list."""
    if isinstance(model, ModelList):
        for member in model.models:
            yield from leaves(cast(Model, member))
    else:
        yield model


def example_tensor(model: Model) -> Tensor:
    """A tensor with the model's dtype and device."""
    runs = (getattr(leaf, "train_inputs", None) or () for leaf in leaves(model))
    floats = (t for t in chain(*runs, model.parameters(), model.buffers()) if t.is_floating_point())
    return next(floats, torch.zeros(0, dtype=torch.float64, device="cpu"))


def training_inputs(model: Model) -> Tensor | None:
    """The `n x d` runs in the user's units, whichever mode the model is in, if it keeps them."""
    variational = isinstance(model, ApproximateGPyTorchModel)
    stored = getattr(model.model if variational else model, "train_inputs", None)
    if not stored:
        return None
    X = stored[0].to(example_tensor(model))  # Moving a variational GP leaves its runs behind.
    transform = getattr(model, "input_transform", None)
    if transform is not None and (variational or model._has_transformed_inputs):
        with on_device(X.device):
            X = _untransformed(X, transform, model._original_train_inputs)
        if X is None:
            return None
    first_of_batch = (0,) * (X.ndim - 2)
    return X.detach()[first_of_batch]


def _untransformed(X: Tensor, transform: InputTransform, original: Tensor | None) -> Tensor | None:
    """The model's own copy of the raw inputs is exact, but it outlives `set_train_data`."""
    if original is not None and original.shape[-2] == X.shape[-2]:
        original = original.to(X)  # Moving or casting the model leaves it behind.
        if torch.allclose(transform.preprocess_transform(original), X, atol=1e-5):
            return original
    try:
        return transform.untransform(X)
    except NotImplementedError:
        return None


def discrete_columns(model: Model, X: Tensor | None) -> set[int]:
    """The inputs that the model, whose runs are X, reads as categories or tasks."""
    if isinstance(scaling := getattr(model, "input_transform", None), SpaceScaling):
        return set(scaling.space.categories)
    encodings = [t for t in model.modules() if isinstance(t, NumericToCategoricalEncoding)]
    if encodings:
        return {column for encoding in encodings for column in encoding.categorical_features}
    columns: set[int] = set()
    everything = [] if X is None else range(X.shape[-1])
    for kernel in model.modules():
        if isinstance(kernel, CategoricalKernel | IndexKernel):
            read = everything if kernel.active_dims is None else kernel.active_dims
            columns.update(map(int, read))
    return columns


def rounded_columns(model: Model) -> tuple[list[int], list[range]]:
    """The inputs that the model rounds to whole numbers, and its groups of one-hot inputs."""
    whole: list[int] = []
    groups: list[range] = []
    first = getattr(model, "input_transform", None)
    parts = list(first.values()) if isinstance(first, ChainedInputTransform) else [first]
    for part in parts:
        if isinstance(part, OneHotToNumeric | Round) and part.transform_on_eval:
            groups += [range(i, i + size) for i, size in part.categorical_features.items()]
            if isinstance(part, Round) and part is parts[0]:  # Later ones see other units.
                whole = part.get_buffer("integer_indices").tolist()
    return whole, groups


def ensemble_size(model: Model) -> int:
    """How many members the model averages over."""
    return model.batch_shape.numel() if is_ensemble(model) else 1


def outcome_variances(model: Model, like: Tensor, tasks: list[int] | None = None) -> Tensor:
    """By how much the outcome transform scales the variance of each output, or of these tasks."""
    X = like.new_zeros(1, like.shape[-1])
    if isinstance(model, MultiTaskGP):
        tasks = tasks or model._output_tasks
        X = name_tasks(X[:, 1:], X.new_tensor(tasks), model._task_feature)
    ones = X.new_ones(len(X), 1 if tasks else model.num_outputs)
    transform = getattr(model, "outcome_transform", None)
    scaled = ones if transform is None else transform.untransform(ones, ones, X=X)[1]
    return scaled.reshape(-1, ones.numel())[0]


def priors(model: Model, X: Tensor) -> Iterator[Prior]:
    """The prior of each member and then each independent output, if the model exposes them."""
    if not isinstance(model, ExactGP | SingleTaskVariationalGP):
        return
    gp = model.model if isinstance(model, SingleTaskVariationalGP) else model
    kernel = getattr(gp, "covar_module", None)
    if not isinstance(kernel, Kernel) or kernel.num_outputs_per_input(X, X) != 1:
        return
    batch = _batch_shape(model)
    for index in product(*map(range, batch)):
        transform = MemberTransform(getattr(model, "input_transform", None), batch, index)
        member = _member_kernel(kernel, batch, index)
        if isinstance(model, MultiTaskGP):
            tasks = sorted(model._expected_task_values)
            yield TaskPrior(
                member,
                transform,
                dim=X.shape[-1],
                column=model._task_feature,
                tasks=X.new_tensor(tasks),
                output_tasks=model._output_tasks,
                stds=outcome_variances(model, X, tasks).sqrt(),
            )
        else:
            output = index[-1] if model.num_outputs > 1 else 0
            yield Prior(member, transform, outcome_variances(model, X)[output].item())


def designs(model: Model, X: Tensor, members: list[Prior]) -> Iterator[Design]:
    """What each of the `members` has seen, if the model is an exact GP with a known likelihood."""
    if not isinstance(model, ExactGP) or not isinstance(model.likelihood, LIKELIHOODS):
        return
    batch = _batch_shape(model)
    stored, noises = model.train_inputs[0], model.likelihood.noise
    for index, prior in zip(product(*map(range, batch)), members, strict=False):
        inputs = stored.expand(*batch, *stored.shape[-2:])[index]
        noise = noises.expand(*batch, -1)[index] if batch else noises.flatten()
        groups = prior.groups(X)
        variances = X.new_tensor([prior.variance])  # Each group's factor to the outcome's units.
        if isinstance(prior, TaskPrior):
            inputs, variances = prior.number_tasks(inputs), prior.stds.square()
        shape = None
        if isinstance(model, PooledGP):
            levels, shape = model.level.view(1), model.shape
        elif isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            levels = noise.mean().repeat(len(variances))  # A task with no runs keeps this.
            levels.scatter_reduce_(0, groups, noise, "mean", include_self=False)
        else:
            levels = noise.expand(len(variances))
            by_task = isinstance(model.likelihood, HadamardGaussianLikelihood)
            if by_task and isinstance(prior, TaskPrior):
                levels = _task_noises(levels, prior.tasks.long())
            noise = levels[groups]
        yield Design(X, inputs, noise * variances[groups], levels * variances, shape)


def _task_noises(learned: Tensor, tasks: Tensor) -> Tensor:
    """The noise that the model uses: BoTorch looks it up by a task's value, not its position."""
    known = tasks < len(learned)
    if not known.all():
        warnings.warn(
            f"This MultiTaskGP gives tasks {tasks[~known].tolist()} no noise, in its posterior and "
            f"so in the criterion. Number the tasks 0 to {len(tasks) - 1}, or give train_Yvar.",
            RuntimeWarning,
            stacklevel=2,
        )
    return learned[tasks.where(known, 0)] * known


def _batch_shape(model: Model) -> tuple[int, ...]:
    members = (ensemble_size(model),) if is_ensemble(model) else ()
    batched = model.num_outputs > 1 and not isinstance(model, MultiTaskGP)
    return (*members, model.num_outputs) if batched else members


def _member_kernel(kernel: Kernel, batch: tuple[int, ...], index: tuple[int, ...]) -> Kernel:
    """One kernel of a batch. GPyTorch's `kernel[index]` would index `active_dims` too."""
    if not kernel.batch_shape:
        return kernel
    kernel = deepcopy(kernel)
    # A kernel's batch_shape includes those of its parts, so read them all before changing any.
    parts = [(k, k.batch_shape) for k in kernel.modules() if isinstance(k, Kernel)]
    for part, shape in parts:
        tensors = [*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)]
        for name, tensor in tensors:
            if shape and name not in _UNBATCHED and tensor.shape[: len(shape)] == shape:
                tensor.data = tensor.expand(*batch, *tensor.shape[len(shape) :])[index].clone()
        part.batch_shape = torch.Size()
    return kernel
