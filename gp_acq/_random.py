"""Randomness that repeats with a seed and leaves the global generator alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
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


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global CPU generator for code that knows no other, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
