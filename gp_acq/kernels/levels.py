"""The kernel of a simulator with several levels of fidelity."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import ModuleList, Parameter

from gp_acq._torch import without_column
from gp_acq.kernels.composition import evaluate

LINK_SIZE = 4
"""The values that link two neighbouring levels. `tables` says what they are."""

_SAME = 1e-9  # Scaled points that differ by less are one.


class LevelsKernel(Kernel):
    """Each level is a multiple of its neighbour, plus a gap (Kennedy and O'Hagan, 2000).

    One level, the `anchor`, has the base kernel. From there the links lead to the others, upwards
    and downwards. A gap is a constant, plus a function that is like the anchor's, as a category's
    is, plus one with a kernel of its own. All levels but the last also have a roughness, which
    is independent from point to point and is not passed on.

    Args:
        base_kernel: A kernel on the other inputs.
        gap_kernels: One on those inputs for each of the L − 1 links.
        links: Their `(L − 1) x 4` values.
        column: The input that runs from 0 to 1 over the levels.
        anchor: The index of a level.
    """

    gap_kernels: ModuleList

    def __init__(
        self,
        base_kernel: Kernel,
        gap_kernels: Sequence[Kernel],
        links: Tensor,
        column: int,
        anchor: int,
    ) -> None:
        super().__init__()
        self.base_kernel, self.gap_kernels = base_kernel, ModuleList(gap_kernels)
        self.links, self.column, self.anchor = Parameter(links.clone()), column, anchor
        self.constant, self.roughness = _Constant(), _SamePoint()

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The levels of `... x n x d` points, and their other columns."""
        return level_of(X, self.column, len(self.links) + 1), without_column(X, self.column)

    def terms(self) -> list[tuple[Tensor, Kernel]]:
        """The kernel is the sum of each `L x L` table, at the levels, times its kernel."""
        kernels = [self.base_kernel, self.constant, self.roughness, *self.gap_kernels]
        return list(zip(tables(self.links, self.anchor), kernels, strict=True))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The `... x n x m` covariances, or with `diag` the `... x n` of matching rows."""
        (s, x1), (t, x2) = self.split(x1), self.split(x2)
        products = (
            (table[s, t] if diag else looked_up(table, s, t)) * evaluate(kernel, x1, x2, diag=diag)
            for table, kernel in self.terms()
        )
        return reduce(torch.add, products)


def tables(links: Tensor, anchor: int) -> Tensor:
    """The `... x (L + 2) x L x L` covariances of the levels, for `... x (L − 1) x 4` links.

    They multiply the base kernel, a constant, the roughness and each gap's own kernel, in turn.
    A link's values are the inverse sinh of its multiple, and three log variances: of the part of
    the gap that is like the anchor, of its own part, and of the lower level's roughness.
    """
    multiples = links[..., 0].sinh()
    like, own, rough = links[..., 1:].exp().unbind(-1)
    count = links.shape[-2] + 1

    # Row s says how much level s carries of the anchor, and then of each link's gap.
    sources = torch.eye(count, dtype=links.dtype, device=links.device)
    rows = {anchor: sources[0].expand(*links.shape[:-2], count)}
    for level in range(anchor + 1, count):
        rows[level] = multiples[..., level - 1, None] * rows[level - 1] + sources[level]
    for level in reversed(range(anchor)):
        rows[level] = multiples[..., level, None] * rows[level + 1] + sources[level + 1]
    carried = torch.stack([rows[level] for level in range(count)], -1)
    shared = carried[..., :, None] * carried[..., None, :]
    of_anchor, of_gaps = shared[..., :1, :, :], shared[..., 1:, :, :]

    def weighted(variances: Tensor) -> Tensor:
        return variances[..., None, None] * of_gaps

    offsets = 1 + multiples.square() + like + own  # As large as either level, so nearly free.
    return torch.cat(
        [
            of_anchor + weighted(like).sum(-3, keepdim=True),
            weighted(offsets).sum(-3, keepdim=True),
            torch.nn.functional.pad(rough, (0, 1)).diag_embed().unsqueeze(-3),
            weighted(own),
        ],
        -3,
    )


def level_of(U: Tensor, column: int, count: int) -> Tensor:
    """The index of each scaled point's level, of so many."""
    return (U[..., column].detach() * (count - 1)).round().clamp(0, count - 1).long()


def looked_up(table: Tensor, s: Tensor, t: Tensor) -> Tensor:
    """The `... x n x m` entries of a table, for `... x n` and `... x m` levels."""
    if t.ndim == 1:  # Copying whole rows is far quicker.
        return table[:, t][s]
    return table[s.unsqueeze(-1), t.unsqueeze(-2)]


def same_points(x1: Tensor, x2: Tensor) -> Tensor:
    """The `... x n x m` matrix that is 1 where two points are one, and otherwise 0."""
    distances = torch.cdist(x1.detach(), x2.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    return (distances < _SAME).to(x1)


class _Constant(Kernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        columns = () if diag else x2.shape[-2:-1]
        return x1.new_ones(()).expand(*x1.shape[:-1], *columns)


class _SamePoint(Kernel):
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return ((x1 - x2).detach().norm(dim=-1) < _SAME).to(x1)
        return same_points(x1, x2)
