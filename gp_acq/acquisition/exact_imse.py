"""IMSE where the integral is analytic."""

from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, RBFKernel
from torch import Tensor

from gp_acq.acquisition.closed.criterion import ClosedIMSE
from gp_acq.acquisition.closed.forms import AxisForm, Form
from gp_acq.acquisition.closed.integrals import (
    AxisIntegral,
    FeatureIntegral,
    GaussianOnBox,
    GaussianOnNormal,
    MaternOnBox,
    MehlerOnNormal,
)
from gp_acq.acquisition.closed.mercer import mercer_form
from gp_acq.acquisition.closed.probes import Checked, Probes
from gp_acq.acquisition.closed.setting import NoClosedForm, Setting
from gp_acq.domains import Box, Normal
from gp_acq.kernels.composition import Factor, has_formula_of
from gp_acq.kernels.matern import GeneralMaternKernel
from gp_acq.kernels.mehler import MehlerKernel
from gp_acq.kernels.mercer import MercerKernel


class ExactIMSE(ClosedIMSE):
    """The fall in mean posterior variance that a batch brings, by an analytic integral.

        gain(X) = trace[(c(X, X) + N)⁻¹ G],    G_ij = ∫ c(x_i, z) c(z, x_j) dμ(z)

    | Kernel | Domain |
    |---|---|
    | RBF | `Box` or `Normal` |
    | A product of 1-D Matérn kernels of half-integer ν | `Box` |
    | `MehlerKernel` | `Normal` |
    | `MercerKernel` (Gorodetsky and Marzouk, 2.6) | Where its features are orthonormal |

    Kernels of the first three rows may be scaled, and multiplied over separate inputs. Choose it
    in any dimension when the noise is not tiny. With n runs, building it costs O(n³ + n² d) and a
    candidate O(n² + n d).

    The integral is a difference of terms that are far larger than the gain when the noise is tiny.
    If its rounding error may exceed `rtol` of the largest gain, the constructor refuses. If that
    happens only for pending runs or for some batch, the sample average stands in, with a warning.

    Args:
        model: An exact GP. Its input transform, if any, must be affine.
        domain: A `Box`, its `2 x d` bounds, or a `Normal`.
        rtol: The rounding error allowed, relative to the largest gain.
        bounds: `2 x d` bounds of the candidates, if they reach outside `domain`.
        X_pending: `k x d` runs under way.
        **keywords: `noise`, `trend`, `posterior_transform` and `log`, as in `IMSE`.
    """

    _domains = (Box, Normal)

    def __init__(
        self,
        model: Model,
        domain: Any,
        *,
        rtol: float = 1e-3,
        bounds: Any = None,
        X_pending: Tensor | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__(model, domain, rtol, bounds, **keywords)
        self._start(X_pending)

    def _check(self, setting: Setting, probes: Probes, earlier: Checked | None) -> Checked:
        form = _form(setting, probes) if earlier is None else earlier.form
        form = form.extended(probes.anchors[form.count :])
        G = form.gram(probes.x, probes.a)
        return Checked(form, probes.rounding(form, G, self.rtol), probes.largest(G))


def _form(setting: Setting, probes: Probes) -> Form:
    if len(setting.factors) == 1 and has_formula_of(setting.factors[0].kernel, MercerKernel):
        return mercer_form(setting, probes)
    # All the RBF axes go in one integral, which saves operations in the optimizer's loop.
    gaussian = [
        factor
        for factor in setting.factors
        if has_formula_of(factor.kernel, RBFKernel) and setting.spread[factor.dims[0]] > 0
    ]
    integrals = [_integral(factor, setting) for factor in setting.factors if factor not in gaussian]
    if gaussian:
        dims = [factor.dims[0] for factor in gaussian]
        lengthscale = torch.cat([factor.kernel.lengthscale.flatten() for factor in gaussian])
        kind = GaussianOnNormal if setting.normal else GaussianOnBox
        integrals.append(kind(dims, lengthscale, setting.centre[dims], setting.spread[dims]))
    return AxisForm(integrals, setting)


def _integral(factor: Factor, setting: Setting) -> AxisIntegral:
    kernel, dims = factor.kernel, list(factor.dims)
    centre, spread = setting.centre[dims], setting.spread[dims]
    if len(dims) == 1 and spread == 0:  # The box fixes this input.
        features = partial(factor.covariance, x2=centre[None])
        return FeatureIntegral(dims, features, centre.new_tensor([[1, 0]]))
    if setting.normal and has_formula_of(kernel, MehlerKernel):
        return MehlerOnNormal(dims, kernel.decay.flatten().expand_as(centre), centre, spread)
    matern = has_formula_of(kernel, MaternKernel) or has_formula_of(kernel, GeneralMaternKernel)
    if matern and len(dims) == 1 and not setting.normal and kernel.nu % 1 == 0.5 and kernel.nu < 8:
        return MaternOnBox(dims, kernel.nu, kernel.lengthscale.flatten(), centre, spread)
    raise NoClosedForm(
        f"No analytic integral is known for this {type(kernel).__name__} of {len(dims)} inputs "
        f"under a {'Normal' if setting.normal else 'Box'}. There is one for RBF, for products of "
        "1-D Matérn kernels of half-integer ν under a Box, and for Mehler under a Normal. For a "
        "stationary kernel under a Box use HSGPIMSE, and otherwise IMSE."
    )
