"""The kernels of one structure as a function of θ, with their derivatives written out.

Most parts only move the points. So the kernel is differentiated in the points' coordinates z, and
z in the values, which is cheap to do by differences.
"""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from gp_acq.kernels.interaction import interactions
from gp_acq.kernels.profiles import MaternProfile
from gp_acq.models.fitting.family import LONGEST, SHORTEST, Family, LogPrior, length_prior
from gp_acq.models.fitting.frame import Frame
from gp_acq.models.fitting.gram import Gram, Pull, Slopes
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.parts import Gaps, Interactions, Warp
from gp_acq.models.parts.base import Map, Part, Prior
from gp_acq.models.parts.term import Term

P = TypeVar("P", bound=Part)

_STEP = 1e-6  # Of those differences.
_BLOCK = 2**17  # Entries in the derivatives of a block of columns, which must stay in the cache.


class _Slot(NamedTuple, Generic[P]):
    """A part, the columns that it sees, and where its values are in θ."""

    part: P
    frame: Frame
    where: slice


class StructuredFamily(Family):
    """θ holds the values of the parts in their order, so any warp's strength is the last."""

    low_rank = needs_autograd = False

    def __init__(self, structure: Structure, data: Observations) -> None:
        self.nu, self.profile, self.data = structure.nu, MaternProfile(structure.nu), data
        self.slots, start = list[_Slot[Part]](), 0
        for part, frame in structure.placed(data.frame):
            self.slots.append(_Slot(part, frame, slice(start, start + len(part.values))))
            start += len(part.values)
        self.initial = np.concatenate([part.values for part in structure.parts])
        priors = [slot.part.prior(slot.frame) for slot in self.slots]
        self.centre, self.spread, reach = Prior.joined(priors)
        self.is_length = np.isinf(reach)
        self.lower = self.centre + np.where(self.is_length, math.log(SHORTEST), -reach)
        self.upper = self.centre + np.where(self.is_length, math.log(LONGEST), reach)

        self.U, self.maps, self.gaps = data.U, list[_Slot[Map]](), self._slots(Gaps)
        for gaps in self.gaps:
            self.U = gaps.part.inputs(self.U, gaps.frame)
        for slot in self._slots(Map):
            if len(slot.part.values):
                self.maps.append(slot)
            else:  # It comes first, and is the same for every θ.
                self.U = slot.part.move(self.U, self.U.new_zeros(0), slot.frame)
        self.moving = slice(self.maps[0].where.start, self.maps[-1].where.stop)
        self.shares = next((slot.where for slot in self._slots(Interactions)), None)
        self.terms, self.warps = self._slots(Term), self._slots(Warp)
        self.ones = self.U.new_ones(len(self.U))

    def structure(self, theta: np.ndarray) -> Structure:
        """The parts at θ."""
        parts = (slot.part.at(theta[slot.where].copy()) for slot in self.slots)
        return Structure(self.nu, tuple(parts))

    def prior(self, theta: np.ndarray) -> LogPrior:
        lengths = length_prior(self.is_length * (theta - self.centre - 0.5))
        curvature = np.where(self.is_length, lengths.curvature, self.spread**-2.0)
        offset = ~self.is_length * (theta - self.centre)
        loss = lengths.loss + float(offset**2 @ curvature) / 2
        total = LogPrior(loss, lengths.slope + offset * curvature, curvature)
        for slot in self.slots:
            if (more := slot.part.joint_prior(theta[slot.where], slot.frame)) is not None:
                total.slope[slot.where] += more.slope
                total.curvature[slot.where] += more.curvature
                total = total._replace(loss=total.loss + more.loss)
        return total

    def gram(self, theta: np.ndarray) -> Gram:
        gram = self._main_gram(self.U.new_tensor(theta))
        for slot in reversed(self.terms):
            gram = self._with_term(gram, slot, theta[slot.where])
        for gaps in self.gaps:
            gram = gaps.part.at(theta[gaps.where]).gram(gram, self.data.U, gaps.frame, gaps.where)
        for warp in self.warps:
            gram = gram._replace(results=warp.part.results(theta[-1], self.data))
        return gram

    def _slots(self, kind: type[P]) -> list[_Slot[P]]:
        return [_Slot(part, *rest) for part, *rest in self.slots if isinstance(part, kind)]  # type: ignore[arg-type]

    def _main_gram(self, theta: Tensor) -> Gram:
        z = self.U[None]
        for slot in self.maps:
            z = slot.part.move(z, theta[None, None, slot.where], slot.frame)
        z = z[0] * self.profile.rate
        if self.shares is None:
            distances = torch.cdist(z, z, compute_mode="donot_use_mm_for_euclid_dist")
            R, slope = self.profile.evaluate_(distances.square_().clamp_max_(self.profile.far))
        else:
            R = slope = interactions(z, z, theta[self.shares], self.profile)
        return Gram(R, self.ones, lambda pull: self._differentiate(pull, theta, z, slope))

    def _differentiate(self, pull: Pull, theta: Tensor, z: Tensor, slope: Tensor) -> Slopes:
        (n, width), slope = z.shape, pull.through(slope)
        gradient, tangents = torch.zeros_like(theta), z.new_zeros(n, len(theta))
        jacobian, axes, a = self._jacobian(theta), z.T.contiguous(), pull.a
        moving = torch.arange(self.moving.start, self.moving.stop, device=z.device)
        size = max(_BLOCK // n**2, 1)
        for start in range(0, width, size):
            columns = slice(start, start + size)
            J, live = jacobian[columns], moving
            if size < width:  # Most values move one column alone.
                moves = J.abs().amax((0, 1)) > 0
                J, live = J[..., moves], moving[moves]
            logits = None if self.shares is None else theta[self.shares][columns]
            by_z, by_logits = self._by_pairs(axes[columns], slope, logits)
            gradient[live] += 2 * torch.linalg.vecdot(by_z, pull.matrix).flatten() @ J.flatten(0, 1)
            # Σⱼ by_zᵢⱼ (Jᵢ − Jⱼ) aⱼ
            tangents[:, live] += (J * (by_z @ a)[..., None] - by_z @ (J * a[:, None])).sum(0)
            if self.shares is not None and by_logits is not None:
                gradient[self.shares][columns] = by_logits.flatten(1) @ pull.matrix.flatten()
                tangents[:, self.shares][:, columns] = (by_logits @ a).T
        return Slopes(gradient.cpu().numpy(), tangents)

    def _jacobian(self, theta: Tensor) -> Tensor:
        """The `D x n x p` derivatives of z in the maps' values.

        The points go through the maps as they are, joined at each map by a copy for each value.
        """
        Z = self.U[None]
        for slot in self.maps:
            own = theta[slot.where]
            nudged = own + _STEP * torch.eye(len(own), dtype=own.dtype, device=own.device)
            values = torch.cat([own.expand(len(Z), -1), nudged])
            Z = torch.cat([Z, Z[:1].expand(len(own), -1, -1)])
            Z = slot.part.move(Z, values[:, None], slot.frame)
        return (Z[1:] - Z[0]).mul_(self.profile.rate / _STEP).permute(2, 1, 0)

    def _by_pairs(
        self, axes: Tensor, slope: Tensor, logits: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """R's `c x n x n` derivatives in zᵢ − zⱼ and in the logits, for `c x n` coordinates.

        `slope` is the radial profile's, or with interactions R itself.
        """
        delta = axes[:, None] - axes[:, :, None]
        if logits is None:
            return delta.mul_(slope), None
        share, rest = logits.sigmoid()[:, None, None], logits.neg().sigmoid()[:, None, None]
        k, own_slope = self.profile.evaluate_(delta.square().clamp_max_(self.profile.far))
        other_factors = torch.addcmul(rest, share, k).reciprocal_().mul_(slope)
        by_k = other_factors.mul_(share)
        return delta.mul_(own_slope).mul_(by_k), (k - 1).mul_(by_k).mul_(rest)

    def _with_term(self, first: Gram, slot: _Slot[Term], values: np.ndarray) -> Gram:
        second = slot.part.gram(self.U, values[:-1], slot.frame)
        share, rest = float(expit(values[-1])), float(expit(-values[-1]))

        def differentiate(pull: Pull) -> Slopes:
            main, own = first.differentiate(pull), second.differentiate(pull)
            assert main.tangents is not None and own.tangents is not None
            by_logit = pull.through((second.matrix - first.matrix).mul_(share * rest))
            gradient, tangents = rest * main.gradient, rest * main.tangents
            logit_slope = float(pull.matrix.flatten() @ by_logit.flatten())
            gradient[slot.where] = np.append(share * own.gradient, logit_slope)
            tangents[:, slot.where] = torch.column_stack([share * own.tangents, by_logit @ pull.a])
            return Slopes(gradient, tangents)

        return Gram(rest * first.matrix + share * second.matrix, self.ones, differentiate)
