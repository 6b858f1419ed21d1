"""Kernels with learned structure, with their derivatives written out.

Every part but the interactions only moves the points. So the kernel is differentiated in the
points' coordinates z, and z in the parameters, which is cheap to do by differences.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from gp_acq._linalg import BLOCK
from gp_acq.kernels.interaction import SHARE_SPREAD, InteractionKernel, interactions
from gp_acq.kernels.mapped import (
    ROTATION_SPREAD,
    WARP_SPREAD,
    FrontKernel,
    RotatedKernel,
    WarpedKernel,
    bend,
    bend_slope,
    warp,
    with_side,
)
from gp_acq.kernels.profiles import MaternProfile, matern_profile
from gp_acq.models.fitting.family import (
    LONGEST,
    SHORTEST,
    Family,
    Gram,
    WarpedResults,
    length_prior,
)
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.output_warp import BEND_SPREAD

_SHARPNESS = 3.0  # The prior mean of the logarithm of a front's slope.
_STEP = 1e-6


class Structure(NamedTuple):
    """A smoothness ν, and the values of `"lengths"` and of the parts that are in use.

    The parts are `"output"`, `"inputs"`, `"interactions"`, `"rotation"`, `"front"` and `"shared"`.
    Lengths are logarithms, shares are logits, and a rotation is its whole matrix R. A front is a
    direction and d curvatures about the centre, an offset, and the logarithm of its slope. What is
    shared is a second, stationary term: its d lengths, and the logit of its share of the variance.
    """

    nu: float
    values: dict[str, np.ndarray]

    def with_part(self, part: str, d: int, value: float | None = None) -> "Structure":
        """With one more part for d inputs, which by default changes the kernel little."""
        size = len(self.values["lengths"])
        shape = {"output": 1, "inputs": d, "interactions": size, "rotation": (size, size)}[part]
        value = float(part == "interactions") if value is None else value
        return Structure(self.nu, self.values | {part: np.full(shape, value)})  # type: ignore[call-overload]

    def with_front(self, front: np.ndarray) -> "Structure":
        """With a front, which the other parts see as one more input."""
        values = self.values | {
            "front": front,
            "lengths": np.append(self.values["lengths"] + 0.5, 0),
        }
        for part in values.keys() & {"interactions", "rotation"}:
            values[part] = np.pad(values[part], (0, 1))
        return Structure(self.nu, values)

    def without(self, part: str) -> "Structure":
        """With one part less, other than a front."""
        return Structure(self.nu, {name: v for name, v in self.values.items() if name != part})

    def kernel(self, box: Tensor) -> Kernel:
        """The GPyTorch kernel, for inputs in the `2 x d` box."""
        values = {name: box.new_tensor(value) for name, value in self.values.items()}
        size, d = len(values["lengths"]), box.shape[1]
        if "interactions" in values:
            kernel: Kernel = InteractionKernel(self.nu, ard_num_dims=size).to(box)
            kernel.raw_share.data[0] = values["interactions"]
        else:
            kernel = default_kernel(self.nu, size).to(box)
        kernel.lengthscale = values["lengths"].exp()
        if "rotation" in values:
            kernel = RotatedKernel(kernel).to(box)
            kernel.mixing.data[:] = values["rotation"]
        if "inputs" in values:
            bounds = torch.cat([box, box.new_tensor([[0], [1]])], 1)[:, :size]
            kernel = WarpedKernel(kernel, bounds=bounds, ard_num_dims=size).to(box)
            kernel.strength.data[0, :d] = values["inputs"]
        if "front" in values:
            kernel = FrontKernel(kernel, ard_num_dims=d).to(box)
            kernel.surface.data[0] = _surface(values["front"], box)
        if "shared" in values:
            second = Structure(self.nu, {"lengths": self.values["shared"][:-1]}).kernel(box)
            terms = [ScaleKernel(term).to(box) for term in (kernel, second)]
            for term, sign in zip(terms, (-1, 1), strict=True):
                term.outputscale = (sign * values["shared"][-1]).sigmoid()
            kernel = AdditiveKernel(*terms)
        return kernel

    @staticmethod
    def of(kernel: Any, box: Tensor) -> "Structure | None":
        """The structure that gave `kernel`, or `None` if it has another form."""
        values, d = {}, box.shape[1]
        if type(kernel) is AdditiveKernel and list(map(type, kernel.kernels)) == [ScaleKernel] * 2:
            first, second = kernel.kernels
            shared, scales = (
                Structure.of(second.base_kernel, box),
                (first.outputscale, second.outputscale),
            )
            if shared is None or len(shared.values) > 1 or abs(sum(scales).item() - 1) > 1e-5:
                return None
            odds = (scales[1] / scales[0]).log().to(box)
            values["shared"] = torch.cat([box.new_tensor(shared.values["lengths"]), odds[None]])
            kernel = first.base_kernel
        if type(kernel) is FrontKernel:
            (linear, square, offset), centre = kernel.surface[0].to(box).split(d), box.mean(0)
            offset, linear = (
                offset - centre @ (linear + square * centre),
                linear + 2 * square * centre,
            )
            slope = torch.cat([linear, square]).norm().clamp_min(1e-9)
            values["front"] = torch.cat(
                [linear / slope, square / slope, offset / slope, slope.log()[None]]
            )
            kernel = kernel.base_kernel
        if type(kernel) is WarpedKernel:
            values["inputs"], kernel = kernel.strength[0, :d], kernel.base_kernel
        if type(kernel) is RotatedKernel:
            values["rotation"], kernel = kernel.mixing, kernel.base_kernel
        if type(kernel) not in (InteractionKernel, RBFKernel, MaternKernel):
            return None
        if (profile := matern_profile(kernel)) is None:
            values["interactions"], profile = kernel.raw_share[0], MaternProfile(kernel.nu)
        values["lengths"] = kernel.lengthscale.log().flatten()
        if len(values["lengths"]) != d + ("front" in values) or kernel.active_dims is not None:
            return None
        arrays = {name: value.detach().cpu().double().numpy() for name, value in values.items()}
        return (
            None
            if "shared" in values and shared and shared.nu != profile.nu
            else Structure(profile.nu, arrays)
        )


def default_kernel(nu: float, d: int) -> Kernel:
    """RBF for an infinite ν and otherwise Matérn, with a lengthscale for each of d inputs."""
    return RBFKernel(ard_num_dims=d) if nu == math.inf else MaternKernel(nu, ard_num_dims=d)


class StructuredFamily(Family):
    """The kernels with the parts of one `Structure`. θ holds its values, the output's last."""

    low_rank = needs_autograd = False

    def __init__(self, structure: Structure, data: Observations) -> None:
        self.nu, self.profile = structure.nu, MaternProfile(structure.nu)
        self.data, self.U = data, data.U
        size, d = len(structure.values["lengths"]), data.U.shape[1]
        extent = np.append(data.extent.log().cpu().numpy(), 0.0)[:size]
        off_diagonal = 1 - np.eye(size).ravel()
        # The means, the standard deviations, and how far from the means a value may go.
        priors: dict[str, Any] = {
            "lengths": (extent, 2.5, math.inf),
            "inputs": (np.zeros(d), WARP_SPREAD, 8.0),
            "rotation": (np.zeros(size * size), ROTATION_SPREAD, 20.0 * off_diagonal),
            "front": (np.append(np.zeros(2 * d + 1), _SHARPNESS), [1.0] * (2 * d + 1) + [1.5], 5.0),
            "interactions": (np.zeros(size), SHARE_SPREAD, 12.0),
            "shared": (np.append(extent[:d], 0), 2.5, np.append([math.inf] * d, 12.0)),
            "output": (np.zeros(1), BEND_SPREAD, 12.0),
        }
        priors = {name: prior for name, prior in priors.items() if name in structure.values}
        table = [np.broadcast_arrays(*prior) for prior in priors.values()]
        self.centre, self.spread, reach = (
            np.concatenate(column) for column in zip(*table, strict=True)
        )
        ends = np.cumsum([0, *(len(row[0]) for row in table)])
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(priors)}
        self.is_length = np.isinf(reach)
        self.lower = self.centre + np.where(self.is_length, math.log(SHORTEST), -reach)
        self.upper = self.centre + np.where(self.is_length, math.log(LONGEST), reach)
        self.initial = np.concatenate([structure.values[name].ravel() for name in priors])
        self.moving = sum(
            structure.values[name].size
            for name in priors.keys() - {"interactions", "shared", "output"}
        )
        if "shared" in priors:
            lengths = structure.values["shared"][:-1]
            self.second = StructuredFamily(Structure(self.nu, {"lengths": lengths}), data)
        self.ones = self.U.new_ones(len(self.U))

    def structure(self, theta: np.ndarray) -> Structure:
        """The values at θ."""
        values = {name: theta[where].copy() for name, where in self.slices.items()}
        if "rotation" in values:
            values["rotation"] = values["rotation"].reshape(len(values["lengths"]), -1)
        return Structure(self.nu, values)

    def write(self, theta: Tensor) -> list[Tensor]:
        self.kernel = self.structure(theta.cpu().numpy()).kernel(self.data.box)
        return []

    def row_scales(self, theta: np.ndarray) -> Tensor:
        return self.ones[:1]

    def prior(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loss, slope, curvature = length_prior(self.is_length * (theta - self.centre - 0.5))
        curvature = np.where(self.is_length, curvature, self.spread**-2.0)
        offset = ~self.is_length * (theta - self.centre)
        return loss + float(offset**2 @ curvature) / 2, slope + offset * curvature, curvature

    def gram(self, theta: np.ndarray) -> Gram:
        point = self.U.new_tensor(theta)
        z = self._coordinates(point[None, : self.moving])[0]
        logits = point[self.slices["interactions"]] if "interactions" in self.slices else None
        if logits is None:
            squares = torch.cdist(z, z, compute_mode="donot_use_mm_for_euclid_dist").square_()
            R, slope = self.profile.evaluate_(squares.clamp_max_(self.profile.far))
        else:
            R = slope = interactions(z, z, logits, self.profile)
        found: list[Tensor] = []

        def pullback(W: Tensor, _: Tensor, __: Tensor, a: Tensor) -> np.ndarray:
            """The tangents share its work, and wait in `found`."""
            steps = _STEP * torch.eye(self.moving, dtype=z.dtype, device=z.device)
            J = ((self._coordinates(point[: self.moving] + steps) - z) / _STEP).permute(2, 1, 0)
            Ja, gradient = torch.cat([J, torch.ones_like(J[..., :1])], 2) * a[:, None], point * 0
            columns = z.new_zeros(len(z), len(theta))
            for rows, by_z, by_share in self._slopes(z, slope, logits):
                sums = by_z @ Ja
                columns[rows, : self.moving] = (J[:, rows] * sums[..., -1:] - sums[..., :-1]).sum(0)
                pull = torch.linalg.vecdot(by_z, W[rows])
                gradient[: self.moving] += 2 * pull.flatten() @ J[:, rows].flatten(0, 1)
                if by_share is not None:
                    columns[rows, self.slices["interactions"]] = (by_share @ a).T
                    gradient[self.slices["interactions"]] += by_share.flatten(1) @ W[rows].flatten()
            found.append(columns)
            return gradient.cpu().numpy()

        results = self._warped(point[-1]) if "output" in self.slices else None
        gram = Gram(R, 0.0, self.ones, False, pullback, lambda *_: found.pop(), results)
        return self._with_shared(gram, theta) if "shared" in self.slices else gram

    def _with_shared(self, first: Gram, theta: np.ndarray) -> Gram:
        own = self.slices["shared"]
        second, w = self.second.gram(theta[own][:-1]), 1 / (1 + math.exp(-theta[own][-1]))
        by_logit = (second.matrix - first.matrix) * (w * (1 - w))

        def pullback(W: Tensor, *others: Any) -> np.ndarray:
            gradient = (1 - w) * first.pullback(W, *others)
            gradient[own] = np.append(w * second.pullback(W, *others), float((W * by_logit).sum()))
            return gradient

        def tangents(a: Tensor, by_diagonal: Tensor) -> Tensor:
            assert first.tangents and second.tangents
            columns = (1 - w) * first.tangents(a, by_diagonal)
            columns[:, own] = torch.column_stack(
                [w * second.tangents(a, by_diagonal), by_logit @ a]
            )
            return columns

        R = first.matrix.lerp(second.matrix, w)
        return first._replace(matrix=R, pullback=pullback, tangents=tangents)

    def _coordinates(self, thetas: Tensor) -> Tensor:
        """The `p x n x D` scaled points for each of p values of θ."""
        part = {name: thetas[:, None, where] for name, where in self.slices.items()}
        z = self.U
        if "inputs" in part:
            z = warp(z, part["inputs"], *self.data.box)
        if "front" in part:
            side = with_side(self.U, _surface(part["front"], self.data.box))[..., -1:]
            z = torch.cat([z.expand(len(thetas), -1, -1), side], -1)
        z = z * (self.profile.rate * part["lengths"].neg().exp())
        return (
            z + z @ part["rotation"].view(-1, z.shape[-1], z.shape[-1]) if "rotation" in part else z
        )

    def _slopes(
        self, z: Tensor, slope: Tensor, logits: Tensor | None
    ) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """For blocks of rows, R's `D x rows x n` derivatives in zᵢ − zⱼ and in the logits."""
        axes, step = z.T.contiguous(), max(BLOCK // (4 * z.numel()), 8)
        for rows in (slice(start, start + step) for start in range(0, len(z), step)):
            delta = axes[:, None] - axes[:, rows, None]
            if logits is None:
                yield rows, delta.mul_(slope[rows]), None
                continue
            share, rest = logits.sigmoid()[:, None, None], logits.neg().sigmoid()[:, None, None]
            k, own = self.profile.evaluate_(delta.square().clamp_max_(self.profile.far))
            others = torch.addcmul(rest, share, k).reciprocal_().mul_(slope[rows]).mul_(share)
            yield rows, delta.mul_(own).mul_(others), (k - 1).mul_(others).mul_(rest)

    def _warped(self, c: Tensor) -> WarpedResults:
        lower, upper = self.data.range
        runs = self.data.replicates
        t = ((self.data.y if runs is None else runs.y) - lower) / (upper - lower)
        cs = c + c.new_tensor([[0], [-1e-4], [1e-4]])
        y, logs = lower + (upper - lower) * bend(t, cs), bend_slope(t, cs).log().sum(1).tolist()
        scatter = [0.0] * 3 if runs is None else self.data.scatter(y).tolist()
        found = (y if runs is None else runs.means(y)), logs, scatter
        return WarpedResults(*(part for v in found for part in (v[0], (v[2] - v[1]) / 2e-4)))  # type: ignore[arg-type]


def _surface(front: Tensor, box: Tensor) -> Tensor:
    """A `FrontKernel`'s coefficients, which are about the origin."""
    linear, square, offset = (front[..., :-1] * front[..., -1:].exp()).split(box.shape[1], -1)
    centre = box.mean(0)
    offset = offset + (centre * (linear - square * centre)).sum(-1, keepdim=True)
    return torch.cat([linear - 2 * square * centre, square, offset], -1)
