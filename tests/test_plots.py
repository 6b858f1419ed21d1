"""What each picture holds, read back from its matplotlib artists."""

import sys

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from gpytorch.kernels import RBFKernel
from matplotlib.figure import Figure

import gp_acq
from gp_acq import plots

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).draw_without_rendering()
    finally:
        pyplot.close("all")


def fitted(d, n=10, outputs=1, dtype=torch.float64, gradients=False):
    bounds = torch.tensor([[-1.0] * d, [2.0 + i for i in range(d)]], dtype=dtype)
    X = gp_acq.Box(bounds).sample(n, seed=0)
    Y = torch.stack([10**i * (X + i).sin().sum(-1) for i in range(outputs)], -1)
    dY = X.cos() if gradients else None
    return gp_acq.fit_model(X, Y, bounds, noise=1e-3, dY=dY), bounds, X


def marked(ax, kind):
    (artist,) = (c for c in ax.collections if c.get_gid() == kind)
    return artist


def cells(ax):
    """The centres of a map's cells, and their values."""
    corners = np.asarray(ax.collections[0].get_coordinates())
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return torch.tensor(centres).flatten(0, 1), ax.collections[0].get_array().flatten()


def posterior_variance(model, X, output=0):
    return model.posterior(X[:, None]).variance[:, 0, output].detach()


def test_variance_along_a_line():
    model, bounds, X = fitted(1)
    ax = plots.variance(model, bounds, new=[[0.5]], log=True)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, posterior_variance(model, torch.tensor(x)[:, None]), rtol=1e-6)
    np.testing.assert_array_equal(marked(ax, "runs").get_offsets()[:, 0], X[:, 0])
    assert marked(ax, "new").get_offsets()[0, 0] == 0.5
    assert (x[0], x[-1], ax.get_yscale()) == (-1, 2, "log")


@pytest.mark.parametrize("keywords", [{}, {"outputs": 2}, {"gradients": True}])
def test_variance_on_a_slice(keywords):
    model, bounds, X = fitted(3, **keywords)
    output = model.num_outputs - 1
    view = {"dims": (2, 0), "at": X[4], "names": "abc", "resolution": 5}
    ax = plots.variance(model, bounds, output=output, **view)
    centres, values = cells(ax)
    points = torch.stack([centres[:, 1], X[4, 1].expand(25), centres[:, 0]], -1)
    np.testing.assert_allclose(values, posterior_variance(model, points, output), rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("c", "a", f"b = {X[4, 1]:.3g}")
    np.testing.assert_array_equal(marked(ax, "runs").get_offsets(), X[:, [2, 0]])
    assert marked(ax, "runs").get_alpha().argmax() == 4


def test_pending_runs_lower_the_variance_and_are_marked():
    model, bounds, _ = fitted(2)
    before = cells(plots.variance(model, bounds, resolution=3))[1]
    ax = plots.variance(model, bounds, X_pending=bounds[:1], resolution=3)
    assert cells(ax)[1][0] == pytest.approx(1 / (1 / before[0] + 1 / 1e-3))
    np.testing.assert_array_equal(marked(ax, "pending").get_offsets(), bounds[:1])


@pytest.mark.parametrize("log", [False, True])
def test_a_criterion_shows_its_plain_value_inside_a_region(log):
    model, bounds, X = fitted(2)
    disc = gp_acq.Region(bounds, lambda X: X.norm(dim=-1) < 1.1)
    centres, values = cells(plots.criterion(gp_acq.IMSE(model, X, log=log), disc, resolution=9))
    inside = (centres.norm(dim=-1) < 1.1).numpy()
    np.testing.assert_array_equal(values.mask, ~inside)
    expected = gp_acq.IMSE(model, X, log=False)(centres[inside, None])
    np.testing.assert_allclose(values[inside], expected)


def test_a_pool_is_scored_at_its_own_points():
    model, bounds, _ = fitted(2)
    pool = gp_acq.Pool(gp_acq.Box(bounds).sample(30, seed=1))
    acqf = gp_acq.MICE(model, pool.points)
    dots = plots.criterion(acqf, pool, log=True).collections[0]
    points = torch.tensor(np.asarray(dots.get_offsets()))
    assert len(points) == 30
    np.testing.assert_allclose(dots.get_array(), acqf(points[:, None]).exp())


@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
def test_a_botorch_acquisition_in_float32():
    model, bounds, _ = fitted(1, dtype=torch.float32)
    acqf = UpperConfidenceBound(model, beta=1.0)
    x, y = plots.criterion(acqf, bounds.tolist()).lines[0].get_data()
    np.testing.assert_allclose(y, acqf(torch.tensor(x).float()[:, None, None]).detach())
    with pytest.raises(ValueError, match="negative"):
        plots.criterion(acqf, bounds, log=True)


def test_drawing_ignores_the_default_device():
    model, bounds, X = fitted(3)
    expected = cells(plots.variance(model, bounds, resolution=4))[1]
    times = torch.ones(10)
    with torch.device("meta"):
        ax = plots.variance(model, bounds, resolution=4, output=0)
        plots.allocation(times, X)
    np.testing.assert_array_equal(cells(ax)[1], expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *[({"dims": dims}, "dims must be") for dims in (3, (0, 0), (0, 1, 2), "a", 0.5, ())],
        ({"at": [0.0]}, "at must be"),
        ({"at": [0.0, 0.0, 99.0]}, "misses the domain"),
        ({"names": ["a"]}, "names"),
        ({"new": [[0.0]]}, "new has 1"),
        ({"resolution": 1}, "resolution"),
        ({"output": 1}, "output"),
    ],
)
def test_bad_input_opens_no_figure(keywords, message):
    model, bounds, _ = fitted(3, n=5)
    with pytest.raises(ValueError, match=message):
        plots.variance(model, bounds, **keywords)
    assert not pyplot.get_fignums()


def test_a_design_skips_fixed_inputs_and_shades_its_region():
    region = gp_acq.Region([[0, 5, 0], [1, 5, 1]], lambda X: X[:, 0] < X[:, 2])
    X, given = region.sample(6, seed=0), pyplot.subplots()[1]
    assert plots.design(X, region, ax=given) is given
    np.testing.assert_array_equal(marked(given, "runs").get_offsets(), X[:, [0, 2]])
    shade = given.collections[0].get_paths()[0]
    assert shade.contains_points([[0.2, 0.8], [0.8, 0.2]]).tolist() == [True, False]


def test_an_allocation_adds_up_runs_at_one_place():
    X, times = [[0, 0], [1, 0], [1, 2], [1, 2]], [1.0, 0.0, 1.0, 3.0]
    discs = marked(plots.allocation(times, X), "times")
    assert discs.get_offsets().tolist() == [[0, 0], [1, 2]]
    assert discs.get_sizes()[1] == 4 * discs.get_sizes()[0]
    assert plots.allocation(times, X, dims=0).lines[-1].get_xydata().tolist() == [[0, 1], [1, 4]]
    plots.allocation([0, 0, 0, 0], X)
    with pytest.raises(ValueError, match="one for each candidate"):
        plots.allocation(times[:3], X)


def test_learning_curves_take_histories_and_repeats():
    history = [{"n": 2, "loo_error": None}, {"n": 4, "loo_error": 0.5}, {"n": 6, "loo_error": 0.1}]
    ax = plots.learning_curves({"one": history, "many": ([5, 9], [[1, 4], [2, 5], [9, 6]])})
    assert ax.lines[0].get_xydata().tolist() == [[4, 0.5], [6, 0.1]]
    assert ax.lines[1].get_xydata().tolist() == [[5, 2], [9, 5]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {1.5, 5.5, 4.5}
    assert [text.get_text() for text in ax.get_legend().texts] == ["one", "many"]
    for bad in ([], {}, ([1, 2], [0.1]), ([1], [-0.1]), [0.3, 0.2, 0.1]):
        with pytest.raises(ValueError, match=r"curve|history"):
            plots.learning_curves(bad)


def test_leave_one_out_matches_refitting_without_a_run():
    model, _, X = fitted(2, outputs=2)
    left, right = plots.leave_one_out(model, output=1)
    second, y = model.models[1], 10 * (X[0] + 1).sin().sum().item()
    second.set_train_data(second.train_inputs[0][1:], second.train_targets[1:], strict=False)
    posterior = second.posterior(X[:1])
    mean, std = posterior.mean.item(), (posterior.variance.item() + 1e-3) ** 0.5
    assert left.lines[0].get_xydata()[0] == pytest.approx([y, mean])
    assert right.lines[0].get_xydata()[0] == pytest.approx([mean, (y - mean) / std])
    assert left.collections[0].get_segments()[0][:, 1] == pytest.approx(
        [mean - 2 * std, mean + 2 * std]
    )
    with pytest.raises(ValueError, match="pair of axes"):
        plots.leave_one_out(model, ax=left)


def test_an_allocation_from_allocate():
    model, bounds, _ = fitted(2)
    candidates = gp_acq.Box(bounds).sample(40, seed=1)
    result = gp_acq.allocate(model, candidates, 5.0, domain=bounds, unit_noise=0.1, seed=0)
    discs = marked(plots.allocation(result, candidates, bounds), "times")
    assert sorted(discs.get_offsets().tolist()) == sorted(candidates[result.times > 0].tolist())


def test_the_error_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="plots extra: pip install matplotlib"):
        plots.design([[0.0], [1.0]])


def test_the_variance_of_a_kernel_at_a_design():
    kernel, X = RBFKernel().double(), torch.tensor([[0.2], [0.5]], dtype=torch.float64)
    ax = plots.variance(kernel, [[0.0], [1.0]], design=X)
    x, y = ax.lines[0].get_data()
    K, k = (kernel(X, Z).to_dense().detach() for Z in (X, torch.tensor(x)[:, None]))
    np.testing.assert_allclose(y, 1 - (k * torch.linalg.solve(K, k)).sum(0), atol=1e-12)
    np.testing.assert_array_equal(marked(ax, "runs").get_offsets()[:, 0], X[:, 0])


def test_an_emulator_with_named_inputs_and_outputs():
    space = gp_acq.Space({"a": (0, 1), "b": (1, 2), "kind": ["tin", "zinc"], "fixed": 4})
    X = space.sample(14, seed=0)
    emulator = gp_acq.Emulator.fit(X, {"sum": X.sum(1), "product": X[:, 0] * X[:, 1]}, space)
    left, _ = plots.leave_one_out(emulator, output="product")
    np.testing.assert_allclose(left.lines[0].get_xdata(), X[:, 0] * X[:, 1], atol=1e-9)
    ax = plots.contour(emulator, 1.0, output="product", at={"kind": "zinc"})
    assert ax.get_title() == "kind = zinc"
    labels = plots.sobol_indices(emulator, output="sum").get_yticklabels()
    assert {label.get_text() for label in labels} == {"a", "b", "kind"}
    ax = plots.design(space.records(X), space)
    np.testing.assert_array_equal(marked(ax, "runs").get_offsets(), X[:, :2])
    with pytest.raises(ValueError, match="Each key of `at`"):
        plots.contour(emulator, 1.0, output=0, at={"metal": "zinc"})
    with pytest.raises(TypeError, match=r"Pass its `\.model`"):
        plots.variance(emulator, space)


def test_a_curve_is_drawn_in_its_band_and_its_left_out_runs_too():
    box, times = gp_acq.Box([[1.0], [2.0]]), torch.linspace(0, 1, 30, dtype=torch.float64)
    X = box.sample(10, seed=0)
    emulator = gp_acq.Emulator.fit(X, 1e5 + (X * times).sin(), box, structure=None)
    ax = plots.curve(emulator, [[1.5]], x=times, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata() - 1e5, (1.5 * times).sin(), atol=1e-3)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(emulator.interval([[1.5]])[1].max(), abs=1e-9)
    left, _ = plots.leave_one_out(emulator, ax=Figure().subplots(2))
    assert len(left.get_xticks()) <= 6
    with pytest.raises(ValueError, match="each of the 30 outputs"):
        plots.curve(emulator, [[1.5]], x=[0, 1])


def test_labels_and_sides_are_named():
    space = gp_acq.Space({"a": (0, 1), "b": (0, 1), "metal": ["tin", "zinc"]})
    X = space.sample(16, seed=0)
    emulator = gp_acq.Emulator.fit(X, {"mass": X.sum(1)}, space, structure=None)
    steps = plots.main_effects(emulator, ax=Figure().subplots())
    assert [text.get_text() for text in steps.texts] == ["tin", "zinc"]
    sides = plots.contour(emulator, 1.5, dims=["a", "b"], ax=Figure().subplots())
    assert sides.get_legend().get_texts()[0].get_text() == "mass > 1.5"
