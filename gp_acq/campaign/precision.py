"""A campaign that shares a budget of computing time among runs of tunable precision."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq.campaign.base import BaseCampaign
from gp_acq.campaign.intake import Intake
from gp_acq.campaign.running.goal import Goal
from gp_acq.campaign.running.runner import Manner
from gp_acq.campaign.steering.by_allocation import ByAllocation
from gp_acq.campaign.steering.settings import PrecisionSettings


class PrecisionCampaign(BaseCampaign):
    """A `Campaign` for a simulator that is more precise the more time it is given.

    A run given time τ has noise variance `unit_noise / information(τ)`. This is the sequential
    scheme in the introduction of Sagnol, Hege and Weiser: `allocate` what is left of the budget
    over the candidates, run the one that got the most time, strike it off, refit, and repeat.
    Every run counts against the budget, whether it is done, pending or failed.

    Args:
        domain: Where runs may go: a domain, or `2 x d` bounds.
        budget: The total time, in any unit.
        unit_noise: The noise variance of a run with unit information.
        information: An increasing function of the time, as in `allocate`. The default is τ.
        path: A JSON file that each change is saved to. If it exists, the campaign resumes.
        seed: Makes the campaign repeat. The default is the file's, or else a random one.
        measure: Where accuracy matters, if not all over `domain`.
        kernel: The GP's kernel, as in `fit_model`.
        n_init: The size of the space-filling start, existing data included. The default is 2d + 6.
        init_time: The time of each of those runs. By default they share a quarter of the budget.
        min_time: The least time worth a run. The default is a thousandth of the budget.
        n_candidates: The number of points to allocate over. A `Pool` offers all of its own.
        refit_every: How many new results it takes to fit the hyperparameters again.
        **options: For `allocate`, such as `criterion` and `tol`. If `information` is not concave,
            the defaults are `restarts=1` and `tol=0.05`, which are far quicker.

    Example:
        >>> def simulator(X, times):
        ...     return X[:, 0].sin() + (0.01 / times).sqrt() * torch.randn(len(X))
        >>> campaign = PrecisionCampaign(box, budget=100, unit_noise=0.01, min_time=10, n_init=4)
        >>> campaign.run(simulator, progress=False)
        >>> round(campaign.times.sum().item())
        100

    References:
        Sagnol, Hege and Weiser (2016), https://nbn-resolving.org/urn:nbn:de:0297-zib-59605
    """

    _settings_type, _pilot_type = PrecisionSettings, ByAllocation
    _pilot: ByAllocation

    def __init__(
        self,
        domain: Any,
        *,
        budget: float,
        unit_noise: float,
        information: Callable[..., Tensor] | None = None,
        path: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        measure: Any = None,
        kernel: Kernel | None = None,
        n_init: int | None = None,
        init_time: float | None = None,
        min_time: float | None = None,
        n_candidates: int = 256,
        refit_every: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(
            path,
            domain=domain,
            budget=budget,
            unit_noise=unit_noise,
            information=information,
            seed=seed,
            measure=measure,
            kernel=kernel,
            n_init=n_init,
            init_time=init_time,
            min_time=min_time,
            n_candidates=n_candidates,
            refit_every=refit_every,
            **options,
        )

    @property
    def times(self) -> Tensor:
        """The time spent on each of the `n` results."""
        return self._ledger.tensor([run.time for run in self._ledger.having("done")])

    @property
    def remaining(self) -> float:
        """The part of the budget that is not spent or given to a pending run."""
        return self._pilot.costs.left(self._pilot.settings.budget)

    def ask(self, q: int = 1, *, named: bool = False) -> tuple[Any, Tensor]:
        """The next `k x d` points and their `k` times. k is `q`, or less as the budget runs out.

        If `named`, the points are a list of dicts.
        """
        q = as_count(q, "q")
        runs = self._ask(q, self.remaining) if self.remaining else []
        return self._asked(runs, named), self._ledger.tensor([run.time for run in runs])

    def tell(self, X: Any, Y: Any = None, times: Any = None, *, replicate: bool = False) -> None:
        """Record results, as `Campaign.tell` does.

        Args:
            X: `k x d` inputs, or a table.
            Y: `k` or `k x m` outputs, a table, or names of columns. NaN marks a failed run.
            times: The `k` times spent, or one for all. The default is the times that were asked.
            replicate: Says that rows at the points of recorded results are new runs.
        """
        Intake(self._ledger).tell(X, Y, replicate, times=times)

    def run(
        self,
        simulator: Callable[..., Any],
        *,
        q: int = 1,
        executor: Executor | None = None,
        call: str | None = None,
        timeout: float | None = None,
        target_error: float | None = None,
        max_failures: int = 10,
        progress: bool = True,
    ) -> None:
        """Run the simulator until the budget is gone. The keywords are those of `Campaign.run`.

        Args:
            simulator: Maps `k x d` points and their `k` times to `k` or `k x m` outputs, or to a
                dict of `tell`'s `Y` and `times`.
            q: The batch size. With an executor, the number of runs under way at a time.
            executor: A `concurrent.futures.Executor` or a Dask `Client`.
            call: How it is called: with a `k x d` `"tensor"` or `"array"`, or for one run with a
                1-D array as `"point"` or by `"keywords"`. The default is `"keywords"` if the inputs
                have names, and otherwise `"tensor"`.
            timeout: The seconds after which a run counts as failed.
            target_error: Stop early at this `emulator.error`, which includes noise.
            max_failures: Raise `RuntimeError` after this many failed runs in a row.
            progress: Whether to show a progress bar.
        """
        manner = Manner.checked(q, executor, call, timeout, max_failures)
        goal = Goal(self._pilot.costs, budget=self._pilot.settings.budget)
        self._run(simulator, manner, goal, target_error, progress)
