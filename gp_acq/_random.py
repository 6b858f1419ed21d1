"""Randomness that repeats with a seed and leaves the global generator alone."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.quasirandom import SobolEngine

from gp_acq._checks import as_count


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or else draw one from the global generator, as `torch.manual_seed` set it."""
    if seed is None:
        return int(torch.randint(2**31 - 1, (), device="cpu"))
    return as_count(seed, "seed", minimum=0)


def generator(seed: int | None) -> torch.Generator:
    """A private CPU generator. Draw on the CPU and then move, so all devices see the same."""
    return torch.Generator("cpu").manual_seed(resolve_seed(seed))


def sobol(n: int, dim: int, seed: int | None, like: Tensor) -> Tensor:
    """`n x dim` scrambled Sobol points in the unit cube, with the dtype and device of `like`."""
    with torch.device("cpu"):  # SobolEngine makes tensors on the default device.
        engine = SobolEngine(dim, scramble=True, seed=resolve_seed(seed))
        # The engine keeps its first point in the default dtype, so compute that one again.
        points = engine.draw(n, dtype=torch.float64)
        points[0] = engine.shift.double() / 2**engine.MAXBIT
    return points.to(like)


class NoDraws(TorchFunctionMode):
    """Gives zeros for `randn_like`, in this thread alone, so the global generator is not used."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return (torch.zeros_like if func is torch.randn_like else func)(*args, **kwargs or {})
