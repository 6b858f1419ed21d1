"""How the levels of a simulator differ."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import one_hot

from gp_acq._torch import without_column
from gp_acq.kernels.levels import LINK_SIZE, LevelsKernel, level_of, looked_up, same_points, tables
from gp_acq.kernels.profiles import MaternProfile
from gp_acq.models.fitting.frame import Frame, default_kernel
from gp_acq.models.fitting.gram import Gram, Pull, Slopes, stationary_gram
from gp_acq.models.parts.base import Clues, KernelPart, Prior, as_values

_NU = 2.5  # The smoothness of a gap's own kernel.
_LINK = Prior(
    centre=np.array([math.asinh(1), -5.0, -5.0, -12.0]),
    spread=np.array([1.0, 4.0, 4.0, 8.0]),
    reach=np.array([12.0, 25.0, 25.0, 25.0]),
)
_STEP = 1e-6  # Of the central differences of the tables.


@dataclass(frozen=True, eq=False)
class Gaps(KernelPart):
    """For each link of a `LevelsKernel`, its values and the log lengths of its gap's own kernel.

    The other parts describe the level that is the `anchor`, and do not see the fidelity.
    """

    anchor: int = 0

    name = "gaps"

    def prior(self, frame: Frame) -> Prior:
        # A gap is learned from few runs, so its lengths have a firmer prior than most.
        others = self.after(frame)
        lengths = Prior.of(others.log_extent + math.log(others.width) / 2, 1.0, 6.0)
        return Prior.joined([_LINK, lengths] * (_fidelity(frame)[1] - 1))

    @classmethod
    def starts(cls, clues: Clues) -> list[Self]:
        return []  # It joins levels that have been fitted apart.

    @classmethod
    def between(cls, links: np.ndarray, anchor: int, frame: Frame) -> Self:
        """With these `(L − 1) x 4` links, and typical lengths."""
        values = cls(np.zeros(0)).prior(frame).centre.reshape(len(links), -1)
        return cls(np.column_stack([links, values[:, LINK_SIZE:]]).ravel(), anchor)

    def after(self, frame: Frame) -> Frame:
        return frame.without_fidelity()

    def inputs(self, U: Tensor, frame: Frame) -> Tensor:
        """The points as the other parts see them."""
        return without_column(U, _fidelity(frame)[0])

    def gram(self, anchors: Gram, U: Tensor, frame: Frame, where: slice) -> Gram:
        """That of all levels, from the anchor's. `where` is the place of these values in θ."""
        levels, X = level_of(U, *_fidelity(frame)), self.inputs(U, frame)
        links, log_lengths = self._by_link(frame)
        own = [stationary_gram(X, each, MaternProfile(_NU)) for each in log_lengths]
        constant = X.new_ones(()).expand(len(X), len(X))
        matrices = [anchors.matrix, constant, same_points(X, X), *(gram.matrix for gram in own)]
        table = tables(links, self.anchor)
        K = torch.zeros_like(anchors.matrix)
        for each, matrix in zip(table, matrices, strict=True):
            K.addcmul_(looked_up(each, levels, levels), matrix)

        def differentiate(pull: Pull) -> Slopes:
            gradient, tangents = _of_term(anchors, table[0], levels, pull)
            by_link = self._by_links(links, matrices, levels, pull)
            by_length = [_of_term(*term, levels, pull) for term in zip(own, table[3:], strict=True)]
            in_order = [each for pair in zip(by_link, by_length, strict=True) for each in pair]
            gradient[where] = np.concatenate([slopes for slopes, _ in in_order])
            tangents[:, where] = torch.cat([columns for _, columns in in_order], 1)
            return Slopes(gradient, tangents)

        return Gram(K, anchors.scale, differentiate)

    def wrap(self, kernel: Kernel, frame: Frame) -> Kernel:
        links, log_lengths = self._by_link(frame)
        own = [default_kernel(_NU, frame.width - 1).to(frame.box) for _ in log_lengths]
        for gap, each in zip(own, log_lengths, strict=True):
            gap.lengthscale = frame.tensor(each).exp()
        return LevelsKernel(kernel, own, links, _fidelity(frame)[0], self.anchor)

    @classmethod
    def unwrap(cls, kernel: Kernel, frame: Frame) -> tuple[Self, Kernel] | None:
        if type(kernel) is not LevelsKernel or frame.fidelity is None:
            return None
        gaps = cast(Iterable[Kernel], kernel.gap_kernels)
        log_lengths = torch.cat([gap.lengthscale.log() for gap in gaps])
        values = as_values(torch.cat([kernel.links, log_lengths], 1))
        return cls(values, kernel.anchor), kernel.base_kernel

    def _by_link(self, frame: Frame) -> tuple[Tensor, np.ndarray]:
        """The links' values, and their gaps' log lengths."""
        rows = self.values.reshape(_fidelity(frame)[1] - 1, -1)
        return frame.tensor(rows[:, :LINK_SIZE]), rows[:, LINK_SIZE:]

    def _by_links(
        self, links: Tensor, matrices: list[Tensor], levels: Tensor, pull: Pull
    ) -> list[tuple[np.ndarray, Tensor]]:
        """The gradient and the tangents in each link's values, which move only the tables."""
        steps = _STEP * torch.eye(links.numel(), dtype=links.dtype, device=links.device)
        steps = steps.view(-1, *links.shape)
        slopes = (tables(links + steps, self.anchor) - tables(links - steps, self.anchor)) / _STEP
        slopes, member = slopes / 2, one_hot(levels, len(links) + 1).to(links)
        pulls = torch.stack([member.T @ (pull.matrix * K) @ member for K in matrices])
        pushes = torch.stack([K @ (member * pull.a[:, None]) for K in matrices])
        gradient = torch.einsum("vkst,kst->v", slopes, pulls).view_as(links).cpu().numpy()
        tangents = torch.einsum("vknt,knt->nv", slopes[:, :, levels], pushes)
        return list(zip(gradient, tangents.split(LINK_SIZE, 1), strict=True))


def _of_term(gram: Gram, table: Tensor, levels: Tensor, pull: Pull) -> tuple[np.ndarray, Tensor]:
    """The gradient and the tangents in the values of a kernel, which is multiplied by a table."""
    factors = looked_up(table, levels, levels)
    gradient, tangents = gram.differentiate(pull._replace(factors=factors))
    assert tangents is not None
    return gradient, tangents


def _fidelity(frame: Frame) -> tuple[int, int]:
    assert frame.fidelity is not None
    return frame.fidelity
