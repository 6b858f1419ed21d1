"""A fit as one value."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_array, as_tensor
from gp_acq._files import Record
from gp_acq.models.fitting.assembly import StandardPrior, build_model
from gp_acq.models.fitting.family import split_scale
from gp_acq.models.fitting.likelihood import Estimate
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.noise import NoiseShape, PooledGP
from gp_acq.models.output_clip import OutputClip
from gp_acq.models.output_warp import OutputWarp
from gp_acq.models.parts import Clip, Lengths, Warp
from gp_acq.models.parts.base import OutcomePart, Part


@dataclass(frozen=True, eq=False)
class Fitted:
    """One output's prior and noise. They are in the user's units, so they outlast its runs.

    Attributes:
        structure: The parts, with their values.
        mean: The constant prior mean.
        variance: The kernel's multiplier, or `None` if it has a scale of its own.
        noise: The noise variance of a run's value, and then of each of its derivatives.
        shape: A factor on that, which depends on the inputs.
        own: A GPyTorch kernel, which takes the place of the structure's.
        cost: Minus the log evidence, to compare like fits to the same runs. It is not stored.
    """

    structure: Structure
    mean: float
    variance: float | None
    noise: tuple[float, ...]
    shape: NoiseShape | None = None
    own: Kernel | None = None
    cost: float = math.inf

    @classmethod
    def at(cls, estimate: Estimate, structure: Structure, own: Kernel | None = None) -> Self:
        """Where a descent ended."""
        data = estimate.likelihood.data
        noise = estimate.noise.view(len(data.U), -1).mean(0) * data.std**2
        return cls(
            structure,
            mean=data.offset + data.std * estimate.mean,
            variance=None if estimate.likelihood.own_scale else estimate.variance * data.std**2,
            noise=tuple(noise.tolist()),
            own=own,
            cost=estimate.loss,
        )

    @classmethod
    @torch.no_grad()
    def of(cls, model: GPyTorchModel, data: Observations) -> Self:
        """What an earlier model holds. It keeps its kernel, also where a structure gives that."""
        transform, outcome = getattr(model, "outcome_transform", None), list[Part]()
        if isinstance(transform, ChainedOutcomeTransform) and "standardize" in transform:
            outcome += [Clip.of(step) for step in transform.values() if type(step) is OutputClip]
            outcome += [Warp.of(step) for step in transform.values() if type(step) is OutputWarp]
            transform = transform["standardize"]
        offset = float(getattr(transform, "means", 0))
        std = float(getattr(transform, "stdvs", 1))
        kernel, variance = split_scale(model.covar_module)
        found = Structure.of(kernel, data.frame) or Structure(getattr(kernel, "nu", math.inf))
        shape = model.shape if isinstance(model, PooledGP) and data.output.varying else None
        return cls(
            Structure.ordered(found.nu, [*found.parts, *outcome]),
            mean=offset + std * float(getattr(model.mean_module, "constant", 0)),
            variance=None if variance is None else variance * std**2,
            noise=tuple((_noise_of(model, data.U.shape[1]) * std**2).tolist()),
            shape=copy.deepcopy(shape),
            own=kernel,
        )

    @property
    def is_structured(self) -> bool:
        """Whether the structure gives the kernel, so that its descents can start from this fit."""
        return self.variance is not None and self.structure.find(Lengths) is not None

    def as_structure(self, data: Observations) -> Self:
        """With its own kernel, which must be one of ours, held as a structure instead."""
        structure = Structure.of(self.kernel(data), data.frame)
        assert structure is not None
        return replace(self, structure=structure, own=None)

    def admits(self, data: Observations) -> bool:
        """Whether these results lie within its limits and the range of its warp."""
        return all(part.admits(data) for part in self.structure.all(OutcomePart))

    def kernel(self, data: Observations) -> Kernel:
        """A new copy of the kernel, without the `variance`."""
        if self.own is None:
            return self.structure.kernel(data.frame)
        return copy.deepcopy(self.own).to(data.U)

    def scale(self, data: Observations) -> float:
        """The kernel's multiplier for the standardized results of `data`."""
        return 1.0 if self.variance is None else self.variance / data.std**2

    def run_noise(self, data: Observations) -> Tensor:
        """`noise` on that scale. Derivatives that the fit did not have get none."""
        kinds = len(data.learns)
        return data.y.new_tensor([*self.noise, *[0.0] * kinds][:kinds]) / data.std**2

    def model(self, data: Observations, pool: bool = True) -> GPyTorchModel:
        """The BoTorch model of these runs. Replicates share a row if `pool`."""
        prior = StandardPrior(
            kernel=self.kernel(data),
            variance=None if self.variance is None else self.scale(data),
            mean=data.standardized(self.mean),
            noise=self.run_noise(data),
            shape=self.shape,
        )
        return build_model(prior, self.structure, data, pool)

    def stored(self) -> Record:
        """As JSON data. Of a kernel of the user's own, that holds only the parameters."""
        record: Record = {"mean": self.mean, "variance": self.variance, "noise": list(self.noise)}
        record |= self.structure.stored()
        if self.shape is not None:
            record["shape"] = {name: value.tolist() for name, value in self.shape.named_buffers()}
        if self.own is not None:
            named = self.own.named_parameters()
            record["parameters"] = {name: value.tolist() for name, value in named}
        return record

    @classmethod
    def restored(cls, record: Record, data: Observations, kernel: Kernel | None) -> Self:
        """From what `stored` gave in any release, and the user's `kernel` if it was of one."""
        structure = Structure.restored(record if "parts" in record else _with_parts(record))
        own: Kernel | None = None
        scale: float | None = 1.0
        if kernel is not None:
            own, scale = _with_parameters(kernel, record["parameters"], data.U)
        elif structure.find(Lengths) is None or not structure.suits(data.frame):
            raise ValueError(f"its kernel is not one for {data.frame.width} columns")
        buffers = {name: as_tensor(v, name, data.U) for name, v in record.get("shape", {}).items()}
        return cls(
            structure,
            mean=float(record["mean"]),
            variance=None if scale is None else float(record["variance"]),
            noise=tuple(as_array(record["noise"], "noise").tolist()),
            shape=NoiseShape(**buffers) if buffers else None,
            own=own,
        )


def _noise_of(model: GPyTorchModel, d: int) -> Tensor:
    """The mean noise variance of each kind of row, on the model's scale."""
    if isinstance(model, GradientEnhancedGP):
        return model.likelihood.variances(len(model.train_targets) // (1 + d)).mean(0)
    return (model.level if isinstance(model, PooledGP) else model.likelihood.noise).mean().view(1)


def _with_parameters(kernel: Kernel, stored: Record, like: Tensor) -> tuple[Kernel, float | None]:
    own, scale = split_scale(copy.deepcopy(kernel).to(like))
    for name, parameter in own.named_parameters():
        parameter.data = as_tensor(stored[name], name, like).view_as(parameter)
    return own, scale


def _with_parts(record: Record) -> Record:
    """The first format had the kernel's values by name, and a warp's with its range in one list."""
    parts = [{"part": name, "values": values} for name, values in record.get("kernel", {}).items()]
    if "warp" in record:
        strength, lower, upper = record["warp"]
        parts.append({"part": "warp", "values": [strength], "lower": lower, "upper": upper})
    return {"nu": record.get("nu"), "parts": parts}
