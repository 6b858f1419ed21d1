import dataclasses
import json

import pytest
import torch

from gp_acq.information import FiniteElement, MonteCarlo, Saturating, SShaped

t = torch.linspace(0, 2, 9, dtype=torch.float64)


@pytest.mark.parametrize(
    ("w", "expected"),
    [
        (MonteCarlo(), t),
        (FiniteElement(order=1, dim=3), t ** (2 / 3)),
        (Saturating(), t / (1 + t)),
        (SShaped(), t * (1 - torch.exp(-0.25 * (1 + 100 * t))) ** 3),
    ],
)
def test_the_papers_functions_survive_json(w, expected):
    loaded = type(w)(**json.loads(json.dumps(dataclasses.asdict(w))))
    assert loaded == w
    torch.testing.assert_close(loaded(t), expected)


def test_parameters_must_be_positive():
    with pytest.raises(ValueError, match="scale must be a finite, positive"):
        Saturating(0)
