import pytest
import torch

from gp_acq import Box, problems


@pytest.mark.parametrize("name", problems.__all__)
def test_float32_inputs_give_float32_values_of_the_same_function(name):
    problem = getattr(problems, name)()
    X = Box(problem.bounds).sample(20, seed=0).float()
    expected = problem(X.double()).float()
    # A few roundings, of phases up to 30 or of sums of 100 terms.
    atol = 100 * torch.finfo(X.dtype).eps * expected.abs().max()
    torch.testing.assert_close(problem.float()(X), expected, rtol=0, atol=atol)
