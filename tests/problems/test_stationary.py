import math

import pytest
import torch
from scipy.stats import multivariate_normal

from gp_acq.problems import Chirp, FourBumps, MaternSample, RandomPeaks
from tests.examples import points


def test_four_bumps_are_signed_gaussian_densities():
    f = FourBumps()
    X = points(20, bounds=f.bounds)
    signs = {(0.5, 0.5): 1, (-0.5, -0.5): 1, (0.5, -0.5): -1, (-0.5, 0.5): -1}
    expected = sum(s * multivariate_normal(mean, 0.01).pdf(X.numpy()) for mean, s in signs.items())
    torch.testing.assert_close(f(X), torch.from_numpy(expected))


def test_chirp():
    expected = 1 + math.cos(10 * math.pi / 7)
    assert Chirp()(torch.tensor([[0.0, 1.0]]).double()).item() == pytest.approx(expected)


def test_matern_samples_have_the_fields_covariance():
    X = torch.tensor([[-0.6], [-0.5], [0.0], [0.1], [0.5], [0.6]]).double()
    pairs = torch.cat([MaternSample(seed=seed)(X).reshape(3, 2) for seed in range(60)])
    correlation = (1 + math.sqrt(5) + 5 / 3) * math.exp(-math.sqrt(5))
    expected = torch.tensor([[1, correlation], [correlation, 1]]).double()
    torch.testing.assert_close(pairs.T.cov(), expected, rtol=0, atol=0.32)  # Three standard errors.


def test_random_peaks_follow_their_formula_and_their_seed():
    f, x = RandomPeaks(seed=3), (0.2, -0.7)
    expected = sum(A * math.exp(-math.dist(x, c) / s) for A, s, *c in f._peaks.tolist())
    X = torch.tensor([x], dtype=torch.float64)
    assert f(X).item() == pytest.approx(expected)
    assert f(X) == RandomPeaks(seed=3)(X) != RandomPeaks(seed=4)(X)
    assert 0.01 <= f._peaks[:, 1].min() < f._peaks[:, 1].max() <= 1
