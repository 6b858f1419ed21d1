"""Working with other people's modules without changing them or depending on their settings."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from typing import Any, TypeVar, cast

import torch
from gpytorch import settings
from torch import Tensor
from torch.nn import Module

M = TypeVar("M", bound=Module)

_SHORTCUTS = (
    settings.fast_pred_samples,
    settings.fast_computations.covar_root_decomposition,
    settings.fast_computations.log_prob,
    settings.fast_computations.solves,
    settings.skip_posterior_variances,
    settings.prior_mode,
)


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
    # In older torch, `get_default_device` overlooks such a context.
    return nullcontext() if torch.empty(0).device == device else device


@contextmanager
def constant() -> Iterator[None]:
    """Compute tensors that have no graph, but that may enter one later. Also a decorator."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def exact_posteriors() -> Iterator[None]:
    """Turn off the approximations and shortcuts that the user has on, for this thread alone."""
    flags = {flag: _OffHere(flag.on()) for flag in _SHORTCUTS if flag.on()}
    for flag, state in flags.items():
        flag._set_state(state)
    try:
        yield
    finally:
        for flag, state in flags.items():
            state.thread = None
            if flag._state is state:  # Otherwise another thread has set it since.
                flag._set_state(state.elsewhere)


class _OffHere:
    """The state of a setting. GPyTorch's are process-wide, but each thread tests them for truth."""

    def __init__(self, elsewhere: Any) -> None:
        self.elsewhere, self.thread = elsewhere, cast(int | None, threading.get_ident())

    def __bool__(self) -> bool:
        return threading.get_ident() != self.thread and bool(self.elsewhere)


def without_column(X: Tensor, column: int) -> Tensor:
    """`... x d` points, less one of their d columns."""
    return torch.cat([X[..., :column], X[..., column + 1 :]], -1)
