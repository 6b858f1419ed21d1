"""IMSE by dense quadrature, as a reference for the integrators. It shares no code with them."""

import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, ProductKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy.special import roots_legendre
from scipy.stats import qmc

from gp_acq.kernels import GeneralMaternKernel, WendlandKernel


def make_kernel(name, lengthscales):
    """ "rbf", "matern ν", "product ν" or "wendland κ μ", with a lengthscale for each input."""
    kind, *numbers = name.split()
    numbers, dim = [float(number) for number in numbers], len(lengthscales)
    if kind == "product":
        parts = [make_kernel(f"matern {numbers[0]}", [one]) for one in lengthscales]
        for i, part in enumerate(parts):
            part.active_dims = torch.tensor([i])
        return ProductKernel(*parts)
    classes = {"rbf": RBFKernel, "matern": GeneralMaternKernel, "wendland": WendlandKernel}
    if kind == "matern" and numbers[0] in (1.5, 2.5):
        classes[kind] = MaternKernel
    kernel = classes[kind](*numbers, ard_num_dims=dim).double()
    kernel.lengthscale = torch.tensor(lengthscales, dtype=torch.float64)
    return kernel


def make_model(kernel, X, noise, Y=None, **options):
    """A GP with fixed hyperparameters and, unless `options` add them, no transforms."""
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None)).double()
    likelihood.noise = X.new_tensor(noise)
    Y = torch.zeros_like(X[:, :1]) if Y is None else Y
    options = {"outcome_transform": None, "likelihood": likelihood} | options
    return SingleTaskGP(X, Y, covar_module=kernel, **options).eval()


def box(dim, lower=-1.0, upper=1.0):
    return torch.tensor([[lower] * dim, [upper] * dim], dtype=torch.float64)


def hypercube(n, bounds, seed):
    """A Latin hypercube of n points."""
    unit = torch.from_numpy(qmc.LatinHypercube(bounds.shape[1], rng=seed).random(n))
    return bounds[0] + (bounds[1] - bounds[0]) * unit


def gauss_rule(bounds, counts):
    """The tensor Gauss-Legendre rule for a mean over a box, with `counts` nodes on the axes."""
    rules = [_panels(count) for count in counts]
    nodes, weights = (
        torch.cartesian_prod(*parts).reshape(-1, len(counts)) for parts in zip(*rules, strict=True)
    )
    return bounds[0] + (bounds[1] - bounds[0]) * (nodes + 1) / 2, (weights / 2).prod(-1)


def _panels(count):
    """A rule on (−1, 1). Finding n nodes takes time n², so a large one is made of equal panels."""
    panels = -(-count // 500)
    nodes, weights = map(torch.from_numpy, roots_legendre(count // panels))
    centres = torch.arange(1 - panels, panels, 2).unsqueeze(-1)
    return (centres + nodes).flatten() / panels, weights.repeat(panels) / panels


@torch.no_grad()
def quadrature_gains(kernel, runs, noise, X, rule):
    """The gains of `b x q x d` batches X after the `runs`. It squares the residual at each node."""
    flat, q = X.flatten(0, 1), X.shape[1]
    K = kernel(runs).to_dense() + noise * torch.eye(len(runs), dtype=X.dtype)
    factor = torch.linalg.cholesky(K)
    white = torch.linalg.solve_triangular(factor, kernel(runs, flat).to_dense(), upper=False)
    alpha = torch.linalg.solve_triangular(factor.T, white, upper=True).T
    white = white.T.unflatten(0, X.shape[:2])
    C = kernel(X).to_dense() - white @ white.mT + noise * torch.eye(q, dtype=X.dtype)
    inverse, gains = torch.linalg.cholesky(C).inverse(), 0
    for Z, w in zip(
        *(part.split(2**18 // (len(runs) + len(flat)) + 256) for part in rule), strict=True
    ):
        both = kernel(torch.cat([flat, runs]), Z).to_dense()
        residual = (both[: len(flat)] - alpha @ both[len(flat) :]).unflatten(0, X.shape[:2])
        gains = gains + (inverse @ residual).square().sum(1) @ w
    return gains


def relative_error(gains, reference):
    """The largest error, over the largest gain."""
    return float((gains - reference).abs().max() / reference.max())
