"""Warped and interaction kernels as products of 1-D factors, each under a Gauss rule."""

from copy import deepcopy
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel
from torch import Tensor

from gp_acq.integration.analytic import FeatureIntegral
from gp_acq.integration.base import Refused
from gp_acq.integration.closed import Checked
from gp_acq.integration.forms import AxisForm
from gp_acq.integration.gauss import gauss_legendre
from gp_acq.integration.integrand import Integrand
from gp_acq.integration.probes import FormProbes
from gp_acq.kernels.composition import Factor, has_formula_of
from gp_acq.kernels.dense import DenseKernel
from gp_acq.kernels.interaction import InteractionKernel
from gp_acq.kernels.mapped import WarpedKernel

_NODES = (24, 36, 54, 81, 122, 183, 275)


def splits_by_axis(integrand: Integrand) -> bool:
    """Whether the kernel is of this kind, and the measure uniform."""
    kernel: Any = integrand.factors[0].kernel
    if type(kernel) is WarpedKernel:
        kernel = kernel.base_kernel
        product = has_formula_of(kernel, RBFKernel) or type(kernel) is InteractionKernel
    else:
        product = type(kernel) is InteractionKernel
    whole = kernel is integrand.factors[0].kernel or kernel.active_dims is None
    return product and whole and len(integrand.factors) == 1 and not integrand.normal


def check_by_axis(integrand: Integrand, probes: FormProbes, rtol: float) -> Checked:
    """The form with so many nodes on each axis that a third fewer give the same gains."""
    (factor,) = integrand.factors
    coarser = None
    kernels = [DenseKernel(_one_axis(factor, axis)) for axis in range(len(factor.dims))]
    for count in _NODES:
        nodes, weights = gauss_legendre(count, integrand.centre)
        integrals = []
        for dim, kernel in zip(factor.dims, kernels, strict=True):
            offsets = integrand.spread[dim] * nodes
            columns = kernel.against((integrand.centre[dim] + offsets)[:, None])
            monomials = weights.sqrt()[:, None] * torch.stack([torch.ones_like(nodes), offsets], -1)
            features = partial(_features, columns, weights.sqrt())
            integrals.append(FeatureIntegral([dim], features, monomials))
        form = AxisForm([*integrals], integrand).extended(probes.anchors)
        G = form.gram(probes.x, probes.a)
        rounding = probes.rounding(form, G, rtol / 2)
        if coarser is not None:
            error = rounding + probes.distance(coarser, G)
            if error <= rtol:
                return Checked(form, error, probes.largest(G))
        coarser = G
    raise Refused(f"The kernel needs more than {_NODES[-1]} nodes on an axis.")


def _features(columns: Any, roots: Tensor, x: Tensor) -> Tensor:
    return columns(x) * roots


def _one_axis(factor: Factor, axis: int) -> Kernel:
    """A copy of the factor's kernel that keeps one column of each of its parameters."""
    kernel: Any = deepcopy(factor.kernel)
    parts = (kernel, kernel.base_kernel) if type(kernel) is WarpedKernel else (kernel,)
    for part in parts:
        part.active_dims, part.ard_num_dims = None, None
        for parameter in part.parameters(recurse=False):
            parameter.data = parameter.data.expand(1, len(factor.dims))[:, axis, None]
    if type(kernel) is WarpedKernel:
        kernel.bounds = kernel.bounds.expand(len(factor.dims), 2)[axis, None]
    return kernel
