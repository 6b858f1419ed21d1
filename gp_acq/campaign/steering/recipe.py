"""All that a campaign's fit depends on, beside its runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.keeping.runs import Run
from gp_acq.domains import Domain
from gp_acq.optim.precision.problem import as_information


class StatedNoise(NamedTuple):
    """The variances that come with the results, or else the campaign's own `noise`."""

    noise: float | str | None

    def of(self, runs: Sequence[Run], ledger: Ledger) -> Tensor | float | str | None:
        """`fit_model`'s `noise` for these runs."""
        return ledger.column(runs, "yvar") if runs[0].yvar else self.noise


class TimedNoise(NamedTuple):
    """The variances that the runs' times have bought."""

    unit_noise: float
    information: Callable[..., Tensor] | None

    def of(self, runs: Sequence[Run], ledger: Ledger) -> Tensor:
        """`fit_model`'s `noise` for these runs."""
        X, times = ledger.tensor([run.x for run in runs]), ledger.tensor([run.time for run in runs])
        variances = self.unit_noise / as_information(self.information)(X, times)
        return variances[:, None].expand(-1, len(runs[0].y or ()))


class Recipe(NamedTuple):
    """The learner sees no other setting, so a stored fit holds for as long as this is the same.

    The fields are as in `Emulator.fit`.
    """

    domain: Domain
    kernel: Kernel | None
    noise: StatedNoise | TimedNoise
    structure: str | None = None
    components: int | str | None = None
    partial: bool = False
