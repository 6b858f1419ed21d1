"""The regressor, in scikit-learn's own checks and tools."""

import numpy as np
import pandas as pd
import pytest
from sklearn.inspection import partial_dependence
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gp_acq import Emulator, Space
from gp_acq.sklearn import EmulatorRegressor

# Folds and scikit-learn's checks predict beyond the range of their runs.
pytestmark = pytest.mark.filterwarnings("ignore:Some points lie outside")

SPACE = Space({"load": (1, 2), "metal": ["tin", "zinc"], "span": (0, 1)})
FRAME = pd.DataFrame(SPACE.records(SPACE.sample(30, seed=0)))
NUMBERS = FRAME[["span", "load"]]
Y = NUMBERS["load"] ** 2 + NUMBERS["span"]


@parametrize_with_checks([EmulatorRegressor(structure=None)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_predicts_as_the_emulator_does_with_names_and_labels():
    y = Y + (FRAME["metal"] == "tin")
    regressor = EmulatorRegressor(SPACE).fit(FRAME[["metal", "span", "load"]], y)
    expected = Emulator.fit(FRAME, y, SPACE).predict(FRAME[:4])
    np.testing.assert_allclose(regressor.predict(FRAME[:4], return_std=True), expected)


def test_pipelines_and_cross_validation():
    pipeline = make_pipeline(StandardScaler(), EmulatorRegressor())
    assert cross_val_score(pipeline, NUMBERS, Y, cv=2).min() > 0.999


@pytest.mark.parametrize(("domain", "X"), [(None, NUMBERS), (SPACE, FRAME)])
def test_partial_dependence(domain, X):
    found = partial_dependence(EmulatorRegressor(domain).fit(X, Y), X, ["load"], grid_resolution=5)
    expected = found["grid_values"][0] ** 2 + X["span"].mean()
    np.testing.assert_allclose(found["average"][0], expected, atol=1e-3)


def test_arrays_are_in_the_order_of_the_fitted_frame_and_outputs_keep_their_names():
    regressor = EmulatorRegressor({"load": (1, 2), "span": (0, 1)}, structure=None)
    regressor.fit(NUMBERS, Y.to_frame("sag"))
    with pytest.warns(UserWarning, match="feature names"):
        assert regressor.predict([[0.5, 1.5]]) == pytest.approx(2.75, abs=1e-3)
    assert regressor.emulator_.outputs == ("sag",)
