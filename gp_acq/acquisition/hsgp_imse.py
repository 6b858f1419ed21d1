"""IMSE by the Hilbert space approximation of the kernel."""

from typing import Any, cast

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from gp_acq.acquisition.cost import CostLike
from gp_acq.acquisition.imse import IMSE
from gp_acq.covariance import Snapshot
from gp_acq.covariance.component import NoiseLike
from gp_acq.integration.hsgp.integrator import HSGP
from gp_acq.integration.hsgp.series import Basis


class HSGPIMSE(IMSE):
    """The fall in mean posterior variance that a batch brings, by Zhu and Li's Theorem 2.

        gain(x) = hᵀ S (G₁ ⊗ … ⊗ G₁) S h / (c(x, x) + N),    h = φ(x) − Φᵀ K⁻¹ k(X, x)

    Under the integral the kernel is replaced by a series of m sines φ on each axis of a box that
    is L times as wide. S is its spectral density, and G₁ holds the means of φᵢ φⱼ. Choose it for
    a stationary kernel in up to three dimensions, at any noise. With n runs and M = Π m functions,
    a candidate costs O(n² + (n + m) M). For a product of 1-D kernels, RBF included, the integral
    also factors by axis and costs O(n² + n Σ m), in any dimension, unless the noise is tiny.

    m and L are chosen so that the error on probe points is within `rtol` of the largest gain.
    The basis then stays fixed, unless pending runs shrink the gains so far that it must grow.

    Args:
        model: An exact GP whose kernel has a spectral density. Its input transform, if any, must
            be affine.
        domain: A `Box`, or its `2 x d` bounds. Runs may lie outside it.
        rtol: The error allowed, relative to the largest gain.
        m: The number of sines, for all axes or for each. A basis that you set never changes, and
            you are warned if it misses `rtol`.
        L: The padded half-width in half-widths of the box, above 1, for all axes or for each.
        schedule: `"paper"` sets m and L as in section 4.2 of the paper, which can be far off.
        max_basis: If more functions than this are needed, the constructor refuses.
        bounds: `2 x d` bounds of the candidates, if they reach outside `domain`.
        q: How many runs it will place. It refuses unless it stays accurate for them all.
        warn: Whether to warn when the sample average stands in.
        X_pending: `k x d` runs under way. This and the keywords after it are as in `IMSE`.

    Example:
        >>> acqf = HSGPIMSE(model, box, rtol=1e-3)
        >>> acqf.error <= 1e-3
        True

    References:
        Zhu and Li (2026), https://arxiv.org/abs/2604.20414
    """

    def __init__(
        self,
        model: Model | Snapshot,
        domain: Any,
        *,
        rtol: float = 1e-2,
        m: Any = None,
        L: Any = None,
        schedule: str = "auto",
        max_basis: int = 2**19,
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
        series = HSGP(rtol=rtol, warn=warn, m=m, L=L, schedule=schedule, max_basis=max_basis)
        super().__init__(
            model,
            domain=domain,
            integrator=series,
            bounds=bounds,
            q=q,
            X_pending=X_pending,
            cost=cost,
            noise=noise,
            trend=trend,
            posterior_transform=posterior_transform,
            log=log,
        )
        self.rtol, self.max_basis = float(rtol), max_basis

    @property
    def m(self) -> tuple[int, ...]:
        """The sines on each axis, or 0 if the kernel ignores it. The most of several outputs."""
        sizes = [basis.m for basis, _ in self._bases()]
        return tuple(max(of_axis) for of_axis in zip(*sizes, strict=True))

    @property
    def L(self) -> tuple[float, ...]:
        """Each axis's padded half-width, in half-widths of the box. The most of several outputs."""
        ratios = [(half.new_tensor(basis.padded) / half).tolist() for basis, half in self._bases()]
        return tuple(max(of_axis) for of_axis in zip(*ratios, strict=True))

    def _bases(self) -> list[tuple[Basis, Tensor]]:
        """Each component's basis, and the half-widths of the box as its kernel sees them."""
        closed = cast(list[Any], self._scores)
        return [((now.state or now.origin.state).basis, now.integrand.spread) for now in closed]
