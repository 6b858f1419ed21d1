"""Whether failures have a pattern that chance would rarely give."""

import torch
from torch import Tensor

from gp_acq._random import generator

_SHUFFLES = 1999
_LEVEL = 0.003  # A campaign asks again after each run, so a single test must be strict.
_REACHES = (0.02, 0.06, 0.2)  # Squared lengths of neighbourhoods, over the mean squared distance.


def has_pattern(U: Tensor, failed: Tensor) -> bool:
    """A permutation test on `n x d` points and the share of the runs that `failed` at each.

    Each of several statistics looks for one kind of region. The most extreme of them is compared
    with the most extreme in each shuffle, so trying many does not raise the rate of false alarms.
    """
    U, failed = U.cpu().double(), failed.cpu().double()  # The same answer on every device.
    keys = torch.rand(_SHUFFLES, len(U), generator=generator(0), dtype=U.dtype, device="cpu")
    centred = failed - failed.mean()
    labels = torch.cat([centred[None], centred[keys.argsort(1)]])
    U = U[:, U.std(0) > 0]
    U = (U - U.mean(0)) / U.std(0)
    statistics = torch.cat([_trends(U, labels), _clumps(U, labels)], 1)

    # For each, how many shuffles are at least as extreme. Standard scores part those that tie.
    scores = ((statistics - statistics.mean(0)) / statistics.std(0).clamp_min(1e-12)).T.contiguous()
    rarities = len(labels) - torch.searchsorted(scores.sort(1).values, scores - 1e-9)
    extremes = (rarities - 1e-3 * scores).amin(0)
    return float((extremes <= extremes[0] + 1e-9).double().mean()) <= _LEVEL


def _trends(U: Tensor, labels: Tensor) -> Tensor:
    """What is explained by the best single input as a line or a parabola, and by all inputs."""
    # By ranks, a clean split along one input is as extreme as can be, however the runs are spread.
    ranks = [torch.searchsorted(u.sort().values, u).to(u) / len(u) for u in U.T.contiguous()]
    parabolas = [torch.stack([u, u**2], 1) for u in ranks]
    best_line = torch.stack([_explained(u[:, None], labels) for u in ranks]).amax(0)
    best_parabola = torch.stack([_explained(each, labels) for each in parabolas]).amax(0)
    plane, bowl = _explained(U, labels), _explained(torch.cat(parabolas, 1), labels)
    return torch.stack([best_line, best_parabola, plane, bowl], 1)


def _explained(features: Tensor, labels: Tensor) -> Tensor:
    basis, sizes, _ = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    return (labels @ basis[:, sizes > 1e-8 * sizes[0]]).square().sum(1)


def _clumps(U: Tensor, labels: Tensor) -> Tensor:
    """How alike the labels of neighbours are, at a few scales."""
    squares = torch.cdist(U, U).square()
    kernels = ((-squares / (reach * squares.mean())).exp().fill_diagonal_(0) for reach in _REACHES)
    return torch.stack([(labels @ kernel * labels).sum(1) for kernel in kernels], 1)
