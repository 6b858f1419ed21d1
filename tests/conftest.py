import pytest
import torch


@pytest.fixture(autouse=True)
def _same_random_numbers():
    """Some GPyTorch modules draw their starting values from the global generator."""
    torch.manual_seed(0)
