"""A kernel on a design, with no model around it: the setting of kernel interpolation."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_points, check_choice, working_dtype
from gp_acq._torch import frozen_copy
from gp_acq.covariance.component import Component
from gp_acq.covariance.emulator import Runs
from gp_acq.covariance.exact import Design, ExactCovariance
from gp_acq.covariance.gradient import GradientCovariance, GradientPrior
from gp_acq.covariance.prior import MemberTransform, Prior
from gp_acq.kernels.gradient import GradientKernel


def read_kernel(
    kernel: Kernel, design: Any, *, trend: str | None = None, posterior_transform: None = None
) -> tuple[Runs, list[Component]]:
    """As `read_model`, for the GP with this kernel that has seen the `design` without noise."""
    check_choice(trend, "trend", (None, "constant", "linear"))
    check_choice(posterior_transform, "With a kernel, posterior_transform", [None])
    design = as_points(design, "design")
    X = design.to(working_dtype(design.device))
    covariance = interpolating(frozen_kernel(kernel, X), X)
    if trend is not None:
        covariance = covariance.with_trend(trend)
    runs = Runs(design.dtype, X.new_zeros(0), X, None, [], set())
    return runs, [Component(covariance, range(1), X.new_ones(1))]


def frozen_kernel(kernel: Any, like: Tensor) -> Kernel:
    """Check an unbatched kernel, and copy it to the device of `like` and the dtype to work in."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not a {type(kernel).__name__}.")
    if kernel.batch_shape:
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Pass one of them, as kernel[0]."
        )
    if kernel.active_dims is None and kernel.ard_num_dims not in (None, like.shape[-1]):
        raise ValueError(
            f"The kernel has {kernel.ard_num_dims} inputs, but the points have {like.shape[-1]}."
        )
    return frozen_copy(kernel, working_dtype(like.device)).to(like.device)


def interpolating(kernel: Kernel, X: Tensor, nugget: float = 0.0) -> ExactCovariance:
    """A frozen kernel given `n x d` runs, whose noise is `nugget` times their prior variance."""
    rows = kernel.num_outputs_per_input(X, X)
    if isinstance(kernel, GradientKernel):
        prior: Prior = GradientPrior(kernel, MemberTransform(), X.new_ones(rows))
    elif rows == 1:
        prior = Prior(kernel, MemberTransform())
    else:
        raise ValueError(
            f"This {type(kernel).__name__} has {rows} rows for each point. For gradients, put "
            "GradientKernel around the whole kernel. For several outputs, pass a model."
        )
    design = Design(X, X, nugget * prior.diagonal(X), X.new_zeros(rows))
    return (ExactCovariance if rows == 1 else GradientCovariance)(prior, design)
