"""Candidates at which an integral is checked."""

import torch
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.covariance.component import Component
from gp_acq.domains import Box
from gp_acq.integration.base import Cancelled, Measure, gain_from_gram
from gp_acq.integration.forms import Form
from gp_acq.integration.integrand import Integrand

_BATCH = 4


def draw_probes(measure: Measure, pending: Tensor | None) -> Tensor:
    """`b x 4 x d` points: spread out, on the boundary, and close to runs made or `pending`.

    The errors of a sine series peak in the last two places, and cancellation in the last.
    """
    domain, bounds = measure.domain, measure.bounds
    box = Box(bounds)
    runs = measure.snapshot.taken(domain.dim, pending)
    unit = sobol(64, box.dim, 0, bounds)
    faces = (3 * unit[:24] - 1).clamp(0, 1)  # A third of the coordinates stay inside.
    within = domain.sample(32, 1).to(bounds)
    points = [within, box.from_unit(torch.cat([unit[48:], faces]))]
    if len(runs):
        # The latest runs, which are the pending ones, and others from all over the design.
        earlier = torch.linspace(0, len(runs) - 1, 12, device=runs.device).long()
        latest = torch.arange(-4, 0, device=runs.device) % len(runs)
        spacing = len(runs) ** (-1 / box.dim)
        gap = spacing * bounds.new_tensor([0, 1e-3, 0.03, 0.3]).repeat(4)
        near = box.to_unit(runs[torch.cat([earlier, latest])]) + gap[:, None] * (unit[:16] - 0.5)
        points.append(box.from_unit(near.clamp(0, 1)))
    return torch.cat(points).reshape(_BATCH, -1, box.dim).transpose(0, 1).contiguous()


class Probes:
    """`b x q x d` points, scored one by one and as b joint batches."""

    def __init__(self, component: Component, X: Tensor) -> None:
        covariance, noise = component.covariance, component.noise(X)
        self.sites = sites = covariance.embed(X)
        self.factor = covariance.noisy_factor(sites, noise)
        self.variance = covariance.variance(sites).maximum(covariance.floor(sites))
        self.pivots = self.variance + noise

    def gains(self, G: Tensor) -> tuple[Tensor, Tensor]:
        """The gains of the single points, and those of the batches."""
        return G.diagonal(dim1=-2, dim2=-1) / self.pivots, gain_from_gram(self.factor, G)

    def largest(self, G: Tensor) -> float:
        """The largest gain of a single point."""
        return float(self.gains(G)[0].max())

    def distance(self, G: Tensor, reference: Tensor) -> float:
        """The largest difference of gains, relative to the largest gain of the same kind."""
        pairs = zip(self.gains(G - reference), self.gains(reference), strict=True)
        ratios = torch.stack([error.abs().max() / gain.max().clamp_min(0) for error, gain in pairs])
        return float(ratios.nan_to_num(nan=torch.inf, posinf=torch.inf).max())


class FormProbes(Probes):
    """Probes with their x and a, as a `Form` takes them, and the runs made and pending."""

    def __init__(self, component: Component, integrand: Integrand, X: Tensor) -> None:
        super().__init__(component, X)
        self.x, self.anchors = self.sites.inputs, component.covariance.anchors
        self.a = integrand.coefficients(component.covariance, self.sites)

    def rounding(self, form: Form, G: Tensor, rtol: float) -> float:
        """The rounding error of a form's G over the largest gain. Refuses one beyond `rtol`."""
        errors = form.rounding(self.x, self.a)
        if errors is None:
            return 0.0
        worst = float((errors / self.pivots).max())
        # A gain that is itself a rounding error must not pass for the largest.
        largest = self.largest(G - errors.diag_embed())
        if not worst <= rtol * largest:
            size = f"{worst / largest:.0e} times" if largest > worst else "more than"
            raise Cancelled(
                "The noise is so small, next to the gains, that cancellation spoils the closed "
                f"form: its rounding error may be {size} the largest gain, and rtol is {rtol:g}."
            )
        return worst / largest
