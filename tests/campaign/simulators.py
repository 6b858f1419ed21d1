"""Simulators for the campaign tests, importable by workers."""

import multiprocessing

import pytest
import torch

BOUNDS = torch.tensor([[-1.0, 0.0], [2.0, 3.0]], dtype=torch.float64)

forks = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def wave(X):
    return torch.sin(X[:, 0]) * torch.cos(X[:, 1])
