"""Choosing how to integrate IMSE: the cheapest way that is accurate, the cost of choosing included.

The order comes from `benchmarks/speed/integrators.py`. Each way but the last checks itself on
probe points, and all of them share one factoring of the model.

1. `ExactIMSE`, unless it cancels.
2. `HSGPIMSE`, for a large design that needs only a small basis.
3. `IMSE` on a Gauss-Legendre grid, on a box of up to four inputs. It never cancels, and with as
   many points it is far more accurate than a Sobol sample.
4. `HSGPIMSE` with a moderate basis, as for a short lengthscale or a product of 1-D kernels.
5. `IMSE` on Sobol points.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from gp_acq._checks import as_number, check_choice
from gp_acq.acquisition.base import Criterion
from gp_acq.acquisition.closed.criterion import ClosedIMSE
from gp_acq.acquisition.closed.grid import choose_counts, tensor_rule
from gp_acq.acquisition.closed.probes import Probes, draw_probes
from gp_acq.acquisition.closed.setting import Cancelled, NoClosedForm, read_setting
from gp_acq.acquisition.exact_imse import ExactIMSE
from gp_acq.acquisition.hsgp_imse import HSGPIMSE
from gp_acq.acquisition.imse import IMSE
from gp_acq.covariance import read_model
from gp_acq.domains import Box, Domain, Normal

_HSGP_OPTIONS = frozenset({"m", "L", "schedule", "max_basis"})
_LARGE_DESIGN = 400
_GRID_INPUTS = 4
_FEW_PICKS = 8  # HSGPIMSE checks its basis again for each pick, where IMSE makes a small update.


def make_imse(
    model: Model,
    measure: Domain,
    integrator: str,
    *,
    planned: int,
    seed: int,
    bounds: Tensor | None = None,
    **keywords: Any,
) -> Criterion:
    """IMSE under `measure`, accurate for the design and `planned` more runs within `bounds`."""
    check_choice(integrator, "integrator", ("auto", "sample", "hsgp", "exact"))
    if integrator == "exact":
        return ExactIMSE(model, measure, bounds=bounds, **keywords)
    if integrator == "hsgp" or (integrator == "auto" and not _HSGP_OPTIONS.isdisjoint(keywords)):
        return HSGPIMSE(model, measure, bounds=bounds, **keywords)
    if integrator == "auto" and keywords.get("num_points") is None:
        keywords.pop("num_points", None)
        choice = _Choice(model, measure, bounds, planned, keywords.pop("rtol", None), keywords)
        for build in choice.ways():
            try:
                with torch.no_grad():
                    return build()
            except NoClosedForm as refusal:
                if isinstance(refusal, Cancelled) and choice.dim > _GRID_INPUTS:
                    break  # HSGP by axis would cancel too, and nothing else suits so many inputs.
        keywords["_reading"] = choice.reading
    return IMSE(model, domain=measure, seed=seed, _planned=planned, **keywords)


class _Choice:
    """The checked ways to integrate. Each raises `NoClosedForm` if it is not accurate."""

    def __init__(
        self,
        model: Model,
        measure: Domain,
        bounds: Tensor | None,
        planned: int,
        rtol: float | None,
        keywords: dict[str, Any],
    ) -> None:
        shared = {name: keywords.get(name) for name in ("noise", "trend", "posterior_transform")}
        self.runs, self.components = self.reading = read_model(model, **shared)
        self.model, self.measure, self.planned = model, measure, planned
        self.varies = (measure.bounds[0] < measure.bounds[1]).tolist()
        self.dim = sum(self.varies)
        self.keywords = keywords | {"_reading": self.reading}
        self.rtol = None if rtol is None else as_number(rtol, "rtol", positive=True)
        self.bounds = (measure.bounds if bounds is None else bounds).to(self.runs.like)
        self.pending = self.keywords.pop("X_pending", None)
        self.ahead = self.bounds[:0]
        if self.pending is not None:
            self.ahead = self.runs.points(self.pending, "X_pending", allow_empty=True)

    def ways(self) -> list[Callable[[], Criterion]]:
        """Those worth trying, cheapest first."""
        if not isinstance(self.measure, Box | Normal) or self.ahead.shape[1] != self.measure.dim:
            return []
        if self.planned > 1:
            # The gains will shrink as the batch fills, so check them after stand-ins for its runs.
            # Chosen runs shrink them faster than these, so there are more of these.
            stand_ins = self.measure.sample(3 * self.planned // 2, 2).to(self.ahead)
            self.ahead = torch.cat([self.ahead, stand_ins])
        n = max(component.covariance.size for component in self.components) + len(self.ahead)
        ways: list[Callable[[], Criterion]] = [partial(self.closed, ExactIMSE)]
        if isinstance(self.measure, Box):
            few = self.planned <= _FEW_PICKS
            if few and n >= _LARGE_DESIGN:
                ways.append(partial(self.closed, HSGPIMSE, max_basis=10 * n))
            ways.append(partial(self.grid, n))
            if few:
                ways.append(partial(self.closed, HSGPIMSE, max_basis=2**14))
        return ways

    def closed(self, kind: Callable[..., ClosedIMSE], **options: Any) -> Criterion:
        """A closed form, if it holds until the batch is full."""
        options |= {} if self.rtol is None else {"rtol": self.rtol}
        acqf = kind(self.model, self.measure, bounds=self.bounds, **options, **self.keywords)
        acqf._quiet = True
        if self.planned > 1:
            acqf.set_X_pending(self.ahead)
        if not math.isnan(acqf.error):
            acqf.set_X_pending(self.pending)
        if math.isnan(acqf.error):
            raise NoClosedForm("The runs ahead spoil the closed form.")
        return acqf

    def grid(self, n: int) -> Criterion:
        """The sample average on a Gauss-Legendre grid."""
        if not 1 <= self.dim <= _GRID_INPUTS:
            raise NoClosedForm("A grid needs too many nodes.")
        nodes = max(1024, 6 * n)
        side = round(nodes ** (1 / self.dim)) if self.dim > 1 else max(256, 4 * n)
        counts = [side if varies else 1 for varies in self.varies]
        X = draw_probes(self.measure, self.bounds, self.runs.taken(len(counts), self.ahead))
        for component in self.components:
            setting = read_setting(component.covariance, self.measure, self.bounds)
            probes = Probes(component.given(self.ahead), setting, X)
            counts = choose_counts(setting, probes, counts, self.rtol or 1e-2, limit=8 * nodes)
        unit, weights = tensor_rule(counts, self.bounds)
        points = self.measure.from_unit((unit + 1) / 2)
        return IMSE(self.model, points, weights=weights, X_pending=self.pending, **self.keywords)
