"""IMSE where the integral is analytic."""

from typing import Any

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq.acquisition.cost import CostLike
from gp_acq.acquisition.imse import IMSE
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import NoiseLike
from gp_acq.integration.exact import Exact


class ExactIMSE(IMSE):
    """The fall in mean posterior variance that a batch brings, by an analytic integral.

        gain(X) = trace[(c(X, X) + N)⁻¹ G],    G_ij = ∫ c(x_i, z) c(z, x_j) dμ(z)

    | Kernel | Domain |
    |---|---|
    | RBF | `Box` or `Normal` |
    | A product of 1-D Matérn kernels of half-integer ν | `Box` |
    | `MehlerKernel` | `Normal` |
    | `InteractionKernel`, or a `WarpedKernel` of that or of RBF, by 1-D Gauss rules | `Box` |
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
        q: How many runs it will place. It refuses unless it stays accurate for them all.
        warn: Whether to warn when the sample average stands in.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> smooth = fit_model(X, Y, box, kernel=RBFKernel(), noise=1e-3)
        >>> ExactIMSE(smooth, box).error < 1e-6
        True

    References:
        Gorodetsky and Marzouk (2016), https://doi.org/10.1137/15M1017119
    """

    def __init__(
        self,
        model: Model | Snapshot,
        domain: Any,
        *,
        rtol: float = 1e-3,
        bounds: Any = None,
        q: int = 1,
        warn: bool = True,
        X_pending: Tensor | None = None,
        cost: CostLike = None,
        noise: NoiseLike = None,
        trend: str | None = None,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = True,
    ) -> None:
        super().__init__(
            model,
            domain=domain,
            integrator=Exact(rtol, warn),
            bounds=bounds,
            q=q,
            X_pending=X_pending,
            cost=cost,
            noise=noise,
            trend=trend,
            posterior_transform=posterior_transform,
            log=log,
        )
        self.rtol = float(rtol)
