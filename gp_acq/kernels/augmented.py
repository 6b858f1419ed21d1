"""Kernels for a direction, a kink, a quadratic and a fixed change of coordinates."""

import math
from collections.abc import Callable
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count
from gp_acq.kernels.composition import add_parameter
from gp_acq.kernels.mapped import MappedKernel, SurfaceKernel, appended, height, one_input_less

DIRECTION_SPREAD = 1.5
"""The prior's root mean square length of a direction."""


class DirectionKernel(MappedKernel):
    """A kernel with one more input, a·x, for a response that changes most along the `direction` a.

    It has d parameters where a `RotatedKernel` has d², so it suits many inputs. Nest several for
    more directions. a starts along the diagonal, since the likelihood has no slope at 0.

    Args:
        base_kernel: A kernel on d + 1 inputs.
        **kwargs: Those of GPyTorch's `Kernel`. `ard_num_dims` is d, and defaults to one less than
            the base kernel's.

    Example:
        >>> kernel = DirectionKernel(MaternKernel(ard_num_dims=21))  # For twenty inputs.
    """

    direction: Tensor

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(base_kernel, {"ard_num_dims": one_input_less(base_kernel)} | kwargs)
        d = as_count(self.ard_num_dims, "ard_num_dims")
        add_parameter(self, "direction", (1, d), DIRECTION_SPREAD / math.sqrt(d))
        self.direction.data.fill_(1 / math.sqrt(d))

    def coordinates(self, X: Tensor) -> Tensor:
        return with_projection(X, self.direction)

    def fixed(self) -> Callable[[Tensor], Tensor]:
        return self._as_matrix()


class KinkKernel(SurfaceKernel):
    """A kernel with one more input, which says how far a point lies from a learned surface.

    That input is √(s² + 1) / √(a·a + b·b + 1), where s = a·x + b·x² − c and `surface` lists a, b
    and c. The function is continuous across the surface, but its slope need not be, as where the
    larger of two effects takes over. Larger coefficients make the kink sharper. The likelihood has
    many modes in the surface, so start it near the kink, as `fit_model(structure="auto")` does.

    Args:
        base_kernel: A kernel on d + 1 inputs.
        **kwargs: Those of GPyTorch's `Kernel`. `ard_num_dims` is d, and defaults to one less than
            the base kernel's.

    Example:
        >>> kernel = KinkKernel(MaternKernel(ard_num_dims=3))  # For two inputs.
        >>> _ = kernel.initialize(surface=torch.tensor([[50.0, 0, 0, 0, 20]]))  # At x₀ = 0.4.
    """

    @staticmethod
    def extended(X: Tensor, surface: Tensor) -> Tensor:
        size = surface[..., :-1].square().sum(-1, keepdim=True)
        return appended(X, ((height(X, surface).square() + 1) / (size + 1)).sqrt())


class LinearMapKernel(MappedKernel):
    """A kernel on x M, for a fixed `d x D` matrix M."""

    matrix: Tensor

    def __init__(self, base_kernel: Kernel, matrix: Tensor) -> None:
        super().__init__(base_kernel, {"ard_num_dims": len(matrix)})
        self.register_buffer("matrix", matrix.clone())

    def coordinates(self, X: Tensor) -> Tensor:
        return X @ self.matrix.to(X)


class QuadraticKernel(Kernel):
    """That of a polynomial of the second degree, with a variance near 1 in a `2 x d` box.

    GPyTorch's `PolynomialKernel` is about the origin, and grows with the number of inputs.
    """

    box: Tensor

    def __init__(self, box: Tensor) -> None:
        super().__init__()
        self.register_buffer("box", box.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The `... x n x m` covariances, or with `diag` the `... x n` of matching rows."""
        if diag:
            return quadratic(x1.unsqueeze(-2), x2.unsqueeze(-2), self.box.to(x1))[..., 0, 0]
        return quadratic(x1, x2, self.box.to(x1))


def with_projection(X: Tensor, direction: Tensor) -> Tensor:
    """`... x n x d` points with one more column, their product with a `... x 1 x d` direction."""
    return appended(X, (X * direction).sum(-1, keepdim=True))


def quadratic(x1: Tensor, x2: Tensor, box: Tensor) -> Tensor:
    """(1 + t·t′ / d)² / 4, where t is x in units that run from −1 to 1 across the box."""
    centre, scale = centring(box)
    return quadratic_of((x1 - centre) * scale @ ((x2 - centre) * scale).mT)


def centring(box: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the factors that take x to t / √(2 d)."""
    return box.mean(0), math.sqrt(2 / box.shape[1]) / (box[1] - box[0])


def quadratic_of(products: Tensor) -> Tensor:
    """The `quadratic`, from the inner products of points that are so centred."""
    return (products + 0.5).square()
