"""A campaign that places each run where a criterion says."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, overload

from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_number
from gp_acq.campaign.base import BaseCampaign
from gp_acq.campaign.intake import Intake
from gp_acq.campaign.running.goal import Goal
from gp_acq.campaign.running.runner import Manner
from gp_acq.campaign.steering.by_criterion import ByCriterion
from gp_acq.campaign.steering.settings import SequentialSettings
from gp_acq.campaign.steering.start import check_room


class Campaign(BaseCampaign):
    """From a simulator and its domain to an emulator, with no result lost on the way.

    The first runs fill the space. After that a GP is fitted to the results, and `suggest` places
    each run. Use `run` for a Python function, and `ask` and `tell` for a simulator that lives
    elsewhere. To start from existing data, `tell` it.

    Args:
        domain: Where runs may go: a domain, `2 x d` bounds, or a dict for a `Space`.
        criterion: A name that `make_criterion` takes, or a function that builds an acquisition from
            a model. `"contour"` needs a `threshold`.
        path: A JSON file that each change is saved to. If it exists, the campaign resumes.
        seed: Makes the campaign repeat. The default is the file's, or else a random one.
        measure: Where accuracy matters, if not all over `domain`. It is matched to that by name.
        structure: `"auto"` designs with a model whose structure is learned. `None` designs with
            the stationary model, as a `kernel`, a closed-form `integrator` or a criterion function
            also does.
        kernel: The GP's kernel, as in `fit_model`.
        noise: The noise variance of a run: 0 for a deterministic simulator. By default it is
            learned, unless results come with `Yvar`, and one run may go to a repeat that tests it.
            `"varying"` learns it as a function of the inputs, and lets runs be repeated.
        n_init: The size of the space-filling start, existing data included. The default is 2d + 6.
            With a `Fidelity` it is that of the first level, and each other level gets 4 runs.
        refit_every: How many new results it takes to fit the hyperparameters again. The model
            takes in every result regardless.
        partial: Whether a NaN loses only its own output. Otherwise the run counts as failed.
        components: As in `Emulator.fit`. Options that speak of single outputs rule them out.
        **options: For `suggest`, which refuses any that it does not know. Some defaults differ
            from its own. `max_steps` is 3, unless `sequential` is false. With structure, IMSE has
            `importance="error"`. Otherwise `gamma` is 0.5 on a `Box` or `Region` with no `measure`.
            `None` turns any of them off. A `cost` places runs by their gain for it, and is what a
            `budget` counts.

    Example:
        >>> campaign = Campaign({"length": (1.0, 2.0), "metal": ["tin", "zinc"]}, seed=0)
        >>> campaign.run(lambda length, metal: length**3 / len(metal), n=12, progress=False)
        >>> campaign.emulator.predict({"length": 2.0, "metal": "zinc"})[0].round(1)
        array([2.])
    """

    _settings_type, _pilot_type = SequentialSettings, ByCriterion
    _pilot: ByCriterion

    def __init__(
        self,
        domain: Any,
        *,
        criterion: str | Callable[..., Any] = "imse",
        path: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        measure: Any = None,
        structure: str | None = "auto",
        kernel: Kernel | None = None,
        noise: float | str | None = None,
        n_init: int | None = None,
        refit_every: int = 1,
        partial: bool = False,
        components: int | str | None = "auto",
        **options: Any,
    ) -> None:
        super().__init__(
            path,
            domain=domain,
            criterion=criterion,
            seed=seed,
            measure=measure,
            structure=structure,
            kernel=kernel,
            noise=noise,
            n_init=n_init,
            refit_every=refit_every,
            partial=partial,
            components=components,
            **options,
        )

    @overload
    def ask(self, q: int = 1, *, named: Literal[False] = False) -> Tensor: ...
    @overload
    def ask(self, q: int = 1, *, named: Literal[True]) -> list[dict[str, Any]]: ...
    def ask(self, q: int = 1, *, named: bool = False) -> Any:
        """The next `q x d` points to run. They are pending until they are told or cancelled.

        If `named`, they are a list of dicts, with whole numbers and labels as such.
        """
        return self._asked(self._ask(as_count(q, "q")), named)

    def tell(
        self,
        X: Any,
        Y: Any = None,
        *,
        Yvar: Any = None,
        dY: Any = None,
        seconds: Any = None,
        replicate: bool = False,
    ) -> None:
        """Record results, asked for or not, in any order. If this raises, nothing has changed.

        A point answers the nearest pending one whose inputs are all within 1% of their ranges. A
        result that is already recorded is skipped, so it is safe to tell again after a crash.

        Args:
            X: `k x d` inputs, as a tensor, array or list. Or a table, whose columns are matched by
                name: a pandas or polars frame, a dict of columns or a list of dicts.
            Y: `k` or `k x m` outputs, a table of them, or the names of columns of X. Once those
                are known it can be left out. NaN or a blank marks a failed run.
            Yvar: Their noise variances, given as `Y` is or as one number.
            dY: Their gradients, `k x d` or `k x m x d`.
            seconds: How long each run took. A `Fidelity` without costs needs that.
            replicate: Says that rows at the points of recorded results are new runs.
        """
        Intake(self._ledger).tell(X, Y, replicate, Yvar=Yvar, dY=dY, seconds=seconds)

    def run(
        self,
        simulator: Callable[..., Any],
        n: int | None = None,
        *,
        budget: float | None = None,
        q: int = 1,
        executor: Executor | None = None,
        call: str | None = None,
        timeout: float | None = None,
        target_error: float | None = None,
        max_failures: int = 10,
        progress: bool = True,
    ) -> None:
        """Run the simulator until the campaign has `n` results, or has spent its `budget`.

        Pending points go first.

        Args:
            simulator: Maps points to their outputs, to a dict of outputs by name, or to a dict of
                `tell`'s `Y`, `Yvar` and `dY`. If it raises or returns NaN, the run has failed.
            n: The total number of results wanted, so the same call resumes after an interruption.
            budget: The most that may be `spent` in all: in the unit of a `Fidelity`'s costs or of
                `cost`, and otherwise in the simulator's seconds.
            q: The batch size, which a budget makes 1. With an executor, the number of runs under
                way at a time.
            executor: A `concurrent.futures.Executor` or a Dask `Client`. Each task is one point.
            call: How it is called: with a `k x d` `"tensor"` or `"array"`, or for one run with a
                1-D array as `"point"` or by `"keywords"`. The default is `"keywords"` if the inputs
                have names, and otherwise `"tensor"`.
            timeout: The seconds after which a run counts as failed.
            target_error: Stop early once `emulator.error` is at most this: the RMSE at new runs,
                over the standard deviation of `Y`. It never stops on the start alone. For a
                contour, it is the relative error of the chance of crossing.
            max_failures: Raise `RuntimeError` after this many failed runs in a row.
            progress: Whether to show a progress bar.
        """
        manner = Manner.checked(q, executor, call, timeout, max_failures)
        if n is None and budget is None:
            raise TypeError("Say when to stop: give run() a number of results n, or a budget.")
        goal = Goal(
            self._pilot.costs,
            n=math.inf if n is None else as_count(n, "n"),
            budget=math.inf if budget is None else as_number(budget, "budget", positive=True),
        )
        if goal.has_budget:
            self._pilot.check_budget(goal.budget)
            if manner.executor is None:
                # A batch that raises cannot be paid for again, and a slow one cannot be stopped.
                manner = manner._replace(q=1)
        elif not self._pilot.settings.repeats:
            check_room(self.domain, self.X, int(goal.room([])))
        self._run(simulator, manner, goal, target_error, progress)
