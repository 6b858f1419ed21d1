"""The integral for a kernel that is given by its eigenfunctions."""

from functools import partial, reduce

import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from gp_acq._random import sobol
from gp_acq.acquisition.closed.forms import RootForm
from gp_acq.acquisition.closed.grid import tensor_rule
from gp_acq.acquisition.closed.probes import Probes
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting
from gp_acq.kernels.composition import Factor

_NODES = 2**14


def mercer_form(setting: Setting, probes: Probes) -> RootForm:
    """With orthonormal φ, the mean of k(x, z) k(z, y) is Σ λ² φ(x) φ(y).

    The kernel cannot know under which measure its φ are orthonormal, so this checks them on the
    probes' residuals: by a Gauss rule for up to 3 inputs, and more roughly by sampling beyond.
    """
    if len(setting.trend):
        raise NoClosedForm("The integrals of a MercerKernel against a trend are not known.")
    (factor,) = setting.factors
    rank, dims = len(factor.kernel.eigenvalues), list(factor.dims)
    form = RootForm(partial(_features, factor), setting.centre.new_zeros(0, rank), rank)
    residuals = form.features(probes.x.flatten(0, 1))
    residuals = residuals - probes.a.flatten(0, 1) @ form.features(probes.anchors)
    residuals = residuals / probes.pivots.reshape(-1, 1).sqrt()
    claimed = residuals.square().sum(-1)

    nodes, weights, tolerance = _rule(len(dims), setting.normal, claimed)
    values = factor.kernel.features(setting.centre[dims] + setting.spread[dims] * nodes)
    squares = (values @ residuals.T).square()
    found = weights @ squares
    if len(dims) > 3:
        tolerance = tolerance + 3 * squares.std(0) / (len(nodes) ** 0.5 * claimed.max())
    if not ((found - claimed).abs() <= tolerance * claimed.max()).all():
        raise NoClosedForm(
            "The MercerKernel's features are not orthonormal under the domain, as the kernel "
            "sees it after the model's input transform."
        )
    return form


def _features(factor: Factor, x: Tensor) -> Tensor:
    return factor.kernel.features(x[:, list(factor.dims)]) * factor.kernel.eigenvalues


def _rule(dim: int, normal: bool, like: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """Nodes and weights for (−1, 1)ᵈ or the standard normal, and the error to allow the rule."""
    if dim > 3:
        unit = sobol(_NODES, dim, 0, like).clamp(1e-9, 1 - 1e-9)
        nodes = torch.special.ndtri(unit) if normal else 2 * unit - 1
        return nodes, like.new_full((_NODES,), 1 / _NODES), 0.1
    if not normal:
        return *tensor_rule([min(round(_NODES ** (1 / dim)), 512)] * dim, like), 0.01
    nodes, weights = map(like.new_tensor, roots_hermitenorm(min(round(_NODES ** (1 / dim)), 128)))
    weights = reduce(torch.kron, [weights / weights.sum()] * dim)
    return torch.cartesian_prod(*[nodes] * dim).reshape(-1, dim), weights, 0.01
