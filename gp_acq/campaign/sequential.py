"""A campaign that places each run where a criterion says."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, overload

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_number, check_choice
from gp_acq._threads import threads_for
from gp_acq.acquisition.contour import as_thresholds
from gp_acq.campaign.base import BaseCampaign
from gp_acq.campaign.execution import Goal
from gp_acq.campaign.learning import trial_model
from gp_acq.campaign.matching import ROUNDING
from gp_acq.campaign.repeat import noise_test
from gp_acq.campaign.runs import Outcome, Run, read_outcomes
from gp_acq.campaign.start import unused_rows
from gp_acq.covariance import Snapshot
from gp_acq.domains import Domain, Pool, among, distinct
from gp_acq.domains.restricted import Restricted
from gp_acq.emulator.probability import crossing_error
from gp_acq.optim.criteria import INTEGRATING, ON_A_GRID
from gp_acq.optim.suggest import suggest

_PLANS_FROM = 300  # With more results than this, points are chosen ahead in batches.
_STEPS = 3  # More steps of the search cost time, and give no better emulator.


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
        measure: Where accuracy matters, if not all over `domain`.
        structure: `"auto"` designs with a model whose structure is learned. `None` designs with
            the stationary model, as a `kernel`, a closed-form `integrator` or a criterion function
            also does.
        kernel: The GP's kernel, as in `fit_model`.
        noise: The noise variance of a run: 0 for a deterministic simulator. By default it is
            learned, unless results come with `Yvar`, and one run may go to a repeat that tests it.
            `"varying"` learns it as a function of the inputs, and lets runs be repeated.
        n_init: The size of the space-filling start, existing data included. The default is 2d + 6.
        refit_every: How many new results it takes to fit the hyperparameters again. The model
            takes in every result regardless.
        partial: Whether a NaN loses only its own output. Otherwise the run counts as failed.
        components: As in `Emulator.fit`. Options that speak of single outputs rule them out.
        **options: For `suggest`, which refuses any that it does not know. Some defaults differ
            from its own. `max_steps` is 3, unless `sequential` is false. With structure, IMSE has
            `importance="error"`. Otherwise `gamma` is 0.5 on a `Box` or `Region` with no `measure`.
            `None` turns any of them off.

    Example:
        >>> campaign = Campaign({"length": (1.0, 2.0), "metal": ["tin", "zinc"]}, seed=0)
        >>> campaign.run(lambda length, metal: length**3 / len(metal), n=12, progress=False)
        >>> campaign.emulator.predict({"length": 2.0, "metal": "zinc"})[0].round(1)
        array([2.])
    """

    _kind = "Campaign"
    _plan: tuple[Any, Tensor] | None = None  # The state that points chosen ahead expect, and those.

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
        if isinstance(noise, str):
            check_choice(noise, "noise, if it is no number,", ("varying",))
        elif noise is not None:
            noise = as_number(noise, "noise")
        check_choice(structure, "structure", ("auto", None))
        if components not in ("auto", None):
            as_count(components, "components, if not 'auto' or None,")
        if isinstance(options.get("threshold"), Mapping):
            raise ValueError(
                "For several outputs, threshold is a list in their order, with None for any that "
                "has none."
            )
        self._options = options
        settings = {
            "criterion": criterion,
            "seed": seed,
            "measure": measure,
            "structure": structure,
            "kernel": kernel,
            "noise": noise,
            "n_init": n_init,
            "refit_every": refit_every,
            "partial": bool(partial),
            "components": components,
        }
        super().__init__(domain, path, settings | options, functools.partial(_noise, noise))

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
        self, X: Any, Y: Any = None, *, Yvar: Any = None, dY: Any = None, replicate: bool = False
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
            replicate: Keep a result even if an equal one is recorded at the same point.
        """
        self._intake.tell(X, Y, replicate, Yvar=Yvar, dY=dY)

    def run(
        self,
        simulator: Callable[..., Any],
        n: int,
        *,
        q: int = 1,
        executor: Executor | None = None,
        call: str | None = None,
        timeout: float | None = None,
        target_error: float | None = None,
        max_failures: int = 10,
        progress: bool = True,
    ) -> None:
        """Run the simulator until the campaign has `n` results. Pending points go first.

        Args:
            simulator: Maps points to their outputs, to a dict of outputs by name, or to a dict of
                `tell`'s `Y`, `Yvar` and `dY`. If it raises or returns NaN, the run has failed.
            n: The total number of results wanted, so the same call resumes after an interruption.
            q: The batch size. With an executor, the number of runs under way at a time.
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
        n = as_count(n, "n")
        if self.domain.points is not None and not self._repeats(self._settings):
            unused_rows(self.domain, self.X, n - len(self.X))

        def count() -> int:
            return len(self._ledger.having("done"))

        goal = Goal(n, "runs", count, lambda running: n - count() - len(running))
        self._run(simulator, goal, q, executor, target_error, max_failures, progress, call, timeout)

    def _structure(self, settings: dict[str, Any]) -> str | None:
        closed = self._options.get("integrator") in ("exact", "hsgp") or any(
            self._options.get(name) is not None for name in ("m", "L", "schedule", "max_basis")
        )
        own = closed or settings["kernel"] is not None or callable(settings["criterion"])
        return None if own else settings.get("structure", "auto")

    def _repeats(self, settings: dict[str, Any]) -> bool:
        can = not callable(settings["criterion"]) and settings["criterion"] not in ON_A_GRID
        return bool(self._options.get("repeat", can and settings["noise"] == "varying"))

    def _components(self) -> Any:
        by_output = self._options.keys() & {"posterior_transform", "threshold"}
        own = callable(self._settings["criterion"]) or callable(self._options.get("importance"))
        return None if by_output or own else self._settings.get("components", "auto")

    def _error(self) -> float:
        if self._settings["criterion"] != "contour" or "posterior_transform" in self._options:
            return super()._error()
        fit, measure = self._learner.current(), self._places(1)[1] or self.domain
        levels = as_thresholds(self._options["threshold"], self.Y.shape[1])
        with threads_for(len(fit.data.X)):
            return max(
                crossing_error(fit, measure, j, level)
                for j, level in enumerate(levels)
                if not math.isnan(level)
            )

    def _check(self, settings: dict[str, Any]) -> None:
        if self._options or settings["criterion"] != "imse" or settings["kernel"] is not None:
            places = settings["domain"], settings["measure"]
            self._suggest(trial_model(settings), settings, *places, 1, seed=0)

    def _outcomes(self, k: int, Y: Any, Yvar: Any = None, dY: Any = None) -> list[Outcome]:
        if Yvar is not None and self._settings["noise"] is not None:
            raise ValueError(
                "The campaign has a fixed noise or a varying one. Leave out either that or Yvar."
            )
        return read_outcomes(k, self.domain.dim, Y, Yvar, dY)

    def _choose(self, q: int, start: Tensor, seed: int) -> tuple[Tensor, None]:
        m = self._ledger.num_outputs
        if m and "threshold" in self._options and "posterior_transform" not in self._options:
            as_thresholds(self._options["threshold"], m)  # Refuses now, and not after the start.
        if len(start) == q:
            return start, None
        ledger, n = self._ledger, len(self._ledger.having("done"))
        state = len(ledger.runs), len(ledger.having("failed", "cancelled"))
        if self._plan is None or self._plan[0] != state or len(self._plan[1]) < q:
            # Results do not move the next points until hyperparameters change, and that is slow
            # with many runs. A batch costs little more than one point, so it is chosen ahead.
            ahead = n // 100 if n > _PLANS_FROM and self.domain.points is None else 0
            planned = torch.cat([start, self._place(max(q - len(start), ahead), start, seed)])
        else:
            planned = self._plan[1]
        self._plan = (state[0] + q, state[1]), planned[q:]
        return planned[:q], None

    def _place(self, q: int, start: Tensor, seed: int) -> Tensor:
        """`q` points, given those of the `start` that are in the same batch."""
        repeat = start[:0]
        if self._may_test_noise():
            repeat = noise_test(self._learner.current(), self._taken()).to(start)
        if len(repeat) == q:
            return repeat
        return torch.cat([repeat, self._search(q - len(repeat), torch.cat([start, repeat]), seed)])

    def _may_test_noise(self) -> bool:
        """Whether a run may go to a repeat. A pool forbids it, and so does a user's spacing."""
        settings, options = self._settings, self._options
        by_default = self._structure(settings) is not None and settings["criterion"] == "imse"
        allowed = options.get("repeat", True) and options.get("gamma") is None
        past_start = len(self.X) >= 2 * settings["n_init"]
        return by_default and allowed and past_start and self.domain.points is None

    def _search(self, q: int, start: Tensor, seed: int) -> Tensor:
        fit, (domain, measure) = self._learner.current(), self._places(q)
        pending = torch.cat([self._ledger.points(self._learner.unseen()), start])
        if domain.points is not None and len(failed := self._ledger.points(self._shunned())):
            domain = Restricted(domain, lambda X: ~among(X, failed))
        place = functools.partial(
            self._suggest, fit.snapshot, self._settings, X_pending=pending, seed=seed
        )
        if fit.data.basis is not None:  # Components count by their sizes, and are not standardized.
            sizes = ScalarizedPosteriorTransform(fit.data.X.new_ones(len(fit.processes)))
            place = functools.partial(place, posterior_transform=sizes)
        X = place(domain, measure, q)
        if domain.points is None and not self._clear_of_failures(X).all():
            # A point that failed can look worth running again. Search among other points.
            points = domain.candidates(max(1024, 8 * q), seed)
            points = distinct(points[self._clear_of_failures(points)])
            unused = len(points) - int(among(points, self._taken()).sum())
            if unused >= q or (len(points) and self._repeats(self._settings)):
                X = place(Pool(points), measure or self.domain, q)
        return X.to(start)

    def _suggest(
        self,
        model: Any,
        settings: dict[str, Any],
        domain: Domain,
        measure: Domain | None,
        q: int,
        **keywords: Any,
    ) -> Tensor:
        criterion, own = settings["criterion"], settings["measure"]
        integrates = criterion in INTEGRATING
        if self._options.get("sequential") is not False:
            keywords["max_steps"] = _STEPS
        if self._repeats(settings):
            keywords["repeat"] = True
        if criterion == "contour":
            pass  # Its runs belong close together.
        elif self._structure(settings) and integrates:
            keywords["importance"] = "error"
        elif own is None and domain.bounded and domain.points is None and not callable(criterion):
            # A model that overrates the smoothness pairs up its runs, and never learns better.
            keywords["gamma"] = 0.5
        return suggest(
            model,
            domain,
            q,
            criterion=criterion(Snapshot.of(model).model) if callable(criterion) else criterion,
            measure=measure if integrates else own,
            **keywords | self._options,
        )

    def _clear_of_failures(self, X: Tensor) -> Any:
        return (self._ledger.distances(X.tolist(), self._shunned()) > ROUNDING).all(1)

    def _shunned(self) -> list[Run]:
        """The failures at points where no run has worked."""
        worked = {run.x for run in self._ledger.having("done")}
        return [run for run in self._ledger.having("failed") if run.x not in worked]


def _noise(fixed: float | str | None, runs: Sequence[Run]) -> Any:
    """`fit_model`'s `noise`: the variances that came with the runs, or else the campaign's."""
    if not runs[0].yvar:
        return fixed
    return [[math.nan if v is None else v for v in run.yvar or ()] for run in runs]
