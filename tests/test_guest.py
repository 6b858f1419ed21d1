"""We leave the host program's random numbers, settings and threads alone."""

import sys
import threading
import warnings

import pytest
import threadpoolctl
import torch
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel

import gp_acq
from gp_acq import diagnostics
from gp_acq._threads import threads_for
from gp_acq._torch import exact_posteriors
from gp_acq.kernels import FITCKernel
from tests.examples import BOUNDS, EXACT, gp, outcomes, points, unit, variational

X = points(12)
# BoTorch's search changes the warning filters and the BLAS threads, and they are put back.
OF_THE_SEARCH = {
    "BLAS threads",
    "catch_warnings in _process_scipy_result",
    "catch_warnings in _stalls_unreported",
}
FLAGS = [kind for kind in vars(settings).values() if hasattr(kind, "is_default")]


def watch(call):
    """The names of the process-wide switches that `call` touches, even for a moment."""
    touched, random = set(), torch.get_rng_state()
    switches = {"_set_state", "_set_value", "manual_seed", "set_rng_state", "set_num_threads"}

    def profile(frame, event, function):
        name = function.__name__ if event == "c_call" else frame.f_code.co_name
        if event.endswith("call") and name in switches:
            owner = getattr(function, "__self__", None)
            if frame.f_globals["__name__"] == "threadpoolctl":
                touched.add("BLAS threads")
            elif not isinstance(owner, torch.Generator) or owner is torch.default_generator:
                touched.add(name)
        if event == "call" and frame.f_code is warnings.catch_warnings.__enter__.__code__:
            touched.add(f"catch_warnings in {frame.f_back.f_code.co_qualname}")

    call()  # Imports on first use may catch warnings.
    sys.setprofile(profile)
    try:
        call()
    finally:
        sys.setprofile(None)
    return touched | (set() if torch.equal(torch.get_rng_state(), random) else {"a draw"})


def campaign():
    gp_acq.Campaign(BOUNDS, seed=0, n_init=4).run(outcomes, 7, q=2, progress=False)


def sparse_fit():
    kernel = FITCKernel(MaternKernel(), points(4, bounds=unit(2)))
    return gp_acq.fit_model(X, outcomes(X), BOUNDS, kernel=kernel)


@pytest.mark.parametrize(
    "call",
    [
        campaign,
        lambda: gp_acq.suggest(sparse_fit(), BOUNDS, 2, seed=0),
        lambda: gp_acq.suggest(gp(), BOUNDS, 2, criterion="mice", gamma=0.5, seed=0),
        lambda: gp_acq.optimal_design(RBFKernel(), BOUNDS, 3, seed=0),
        lambda: gp_acq.allocate(gp(), X + 0.1, 1.0, domain=BOUNDS, unit_noise=0.1, seed=0),
        lambda: diagnostics.condition_number(RBFKernel(), X.repeat(2, 1)),
        lambda: diagnostics.choose_lengthscale(RBFKernel(), X, outcomes(X)),
    ],
)
def test_only_botorchs_search_touches_a_process_wide_switch(call):
    call()  # Imports on first use may add filters.
    before = list(warnings.filters), threadpoolctl.threadpool_info()
    assert watch(call) <= OF_THE_SEARCH
    assert (warnings.filters, threadpoolctl.threadpool_info()) == before


@pytest.mark.parametrize("name", EXACT)
def test_nor_does_reading_any_exact_gp(name):
    model = EXACT[name]()
    assert watch(lambda: gp_acq.IMSE(model, X)) == set()


def test_the_watch_sees_what_botorch_switches():
    assert "_set_state" in watch(lambda: gp().posterior(X + 1))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")  # Advice on training.
def test_a_variational_gp_that_was_never_called_draws_nothing():
    model = type(variational())(X, outcomes(X))
    assert watch(lambda: gp_acq.ALM(model)) <= {"_set_state"}  # BoTorch's posterior sets those.


def elsewhere(function):
    found = []
    thread = threading.Thread(target=lambda: found.append(function()))
    thread.start()
    thread.join()
    return found[0]


def test_a_shortcut_is_off_in_our_thread_alone():
    with settings.skip_posterior_variances():
        with exact_posteriors():
            assert settings.skip_posterior_variances.off()
            assert not elsewhere(settings.skip_posterior_variances.off)
        assert settings.skip_posterior_variances.on() is True
    assert all(flag.is_default() for flag in FLAGS)


def test_small_work_takes_one_thread_and_other_threads_keep_theirs():
    before, pools = torch.get_num_threads(), threadpoolctl.threadpool_info()
    torch.set_num_threads(3)
    try:
        with threads_for(100):
            assert (torch.get_num_threads(), elsewhere(torch.get_num_threads)) == (1, 3)
            assert "mkl_get_max_threads() : 3" not in torch.__config__.parallel_info()
        with threads_for(2000):
            assert torch.get_num_threads() == 3
        assert "() : 1" not in torch.__config__.parallel_info().replace("interop_threads() : 1", "")
    finally:
        torch.set_num_threads(before)
    assert threadpoolctl.threadpool_info() == pools
