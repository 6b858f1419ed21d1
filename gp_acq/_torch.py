"""Working with other people's modules without changing them or depending on their settings."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from typing import Any, TypeVar

import torch
from gpytorch import settings
from torch import Tensor
from torch.nn import Module

M = TypeVar("M", bound=Module)


def frozen_copy(module: M, dtype: torch.dtype) -> M:
    """A copy of `module` in eval mode and in `dtype`, without caches or trainable parameters."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        for name, value in (vars(part) | part._buffers).items():
            if name == "_memoize_cache":
                memo[id(value)] = {}
            for item in value if isinstance(value, tuple | list) else [value]:
                if isinstance(item, Tensor) and item.requires_grad:  # deepcopy refuses a graph.
                    memo[id(item)] = item.detach().clone()
    return deepcopy(module, memo).to(dtype).requires_grad_(False).eval()


def on_device(device: torch.device) -> AbstractContextManager[Any]:
    """Make `device` the default, for dependencies that make tensors without naming one."""
    # The context slows every tensor operation, so enter it only where it changes something.
    return nullcontext() if torch.get_default_device() == device else device


@contextmanager
def exact_posteriors() -> Iterator[None]:
    """Turn off each of GPyTorch's approximations and shortcuts, whatever the user has set."""
    with (
        settings.fast_pred_var(False),
        settings.fast_pred_samples(False),
        settings.fast_computations(False, False, False),
        settings.skip_posterior_variances(False),
        settings.prior_mode(False),
        settings.lazily_evaluate_kernels(True),
        settings.debug(False),  # It warns when asked about the training inputs.
    ):
        yield
