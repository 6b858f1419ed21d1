"""Small pieces of linear algebra that several parts share."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

BLOCK = 2**20
"""Entries in a temporary matrix. Work in blocks of this size stays in the processor's cache."""


class IndefiniteError(ValueError, NotPSDError):
    """A matrix has no Cholesky factor. BoTorch's fit starts again on a `NotPSDError`."""


def roundoff(magnitude: Tensor) -> Tensor:
    """The error of a variance that was found by subtraction from one of this `magnitude`."""
    info = torch.finfo(magnitude.dtype)
    return 16 * info.eps * magnitude.detach() + info.tiny**0.5


def safe_log(value: Tensor) -> Tensor:
    """The logarithm, kept finite with a finite gradient where `value` has underflowed."""
    return value.clamp_min(torch.finfo(value.dtype).tiny ** 0.75).log()


def cholesky(A: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Factor `... x r x r` covariances whose diagonals have a rounding error of `... x r` `floor`.

    Only a matrix with a pivot below its floor gets jitter, so none depends on its neighbours in
    the batch. Returns the factors, and the multiple of `floor` that each one needed.
    """
    multiple = A.new_zeros(A.shape[:-2])
    factor, info = torch.linalg.cholesky_ex(A)
    for power in range(12):
        pivots = factor.detach().diagonal(dim1=-2, dim2=-1).square()
        failed = (info > 0) | ~(pivots >= floor / 2).all(-1)
        if not failed.any():
            return factor, multiple
        multiple = torch.where(failed, 10.0**power, multiple)
        factor, info = torch.linalg.cholesky_ex(A + torch.diag_embed(multiple[..., None] * floor))
    raise IndefiniteError(
        "A covariance matrix is not positive definite, by far more than rounding explains. Check "
        "that the kernel is valid for these inputs and that its hyperparameters are finite."
    )


def safe_cholesky(A: Tensor) -> Tensor:
    """The factors from `cholesky`, for matrices whose only error is their own rounding."""
    return cholesky(A, roundoff(A.diagonal(dim1=-2, dim2=-1)))[0]


def factor_identity_plus_(A: Tensor) -> Tensor:
    """The Cholesky factor of I + A, for a positive semidefinite A, which is overwritten."""
    A.diagonal().add_(1)
    return safe_cholesky(A)


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹k for each of the `... x n` rows k, where L is the `n x n` lower `factor`."""
    flat = rows.flatten(0, -2)
    return torch.linalg.solve_triangular(factor, flat.mT, upper=False).mT.reshape(rows.shape)


def unwhiten(factor: Tensor, rows: Tensor) -> Tensor:
    """L⁻ᵀv for each of the `... x n` rows v. After `whiten`, this completes a solve."""
    flat = rows.flatten(0, -2)
    return torch.linalg.solve_triangular(factor.mT, flat.mT, upper=True).mT.reshape(rows.shape)


def ridge_qr(H: Tensor, std: Tensor, prior: Tensor, with_q: bool = True) -> tuple[Tensor, Tensor]:
    """Q and R of [H / std; prior], for `... x n x k` features H whose rows have `... x n` noises.

    RᵀR = priorᵀ prior + Hᵀ D⁻¹ H is the precision of k weights, given n rows with variances D.
    Forming that sum, or Woodbury's formula, would lose the prior when the noise is tiny.
    """
    rows = torch.cat([H / std.unsqueeze(-1), prior.expand(*H.shape[:-2], -1, -1)], -2)
    return torch.linalg.qr(rows, mode="reduced" if with_q else "r")


def blocks(rows: Tensor, width: int) -> tuple[Tensor, ...]:
    """Split `rows` so that a block of them by `width` columns has about `BLOCK` entries."""
    return rows.split(max(BLOCK // max(width, 1), 32))


def nearest(X: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """The distance from each of `... x d` points to the nearest of `others`, and its index.

    The distance is differentiable, and infinite if there are no others.
    """
    if len(others) == 0:
        return X.new_full(X.shape[:-1], torch.inf), X.new_zeros(X.shape[:-1], dtype=torch.long)
    # ‖x − z‖² / 2 is ‖z‖² / 2 − x·z, plus a term without z. Centring keeps the digits of that.
    centred = others - others[0]
    halves = centred.square().sum(-1) / 2
    rows = blocks(X.detach().reshape(-1, X.shape[-1]) - others[0], len(others))
    found = [torch.addmm(halves, block, centred.T, alpha=-1).min(-1).indices for block in rows]
    index = torch.cat(found).reshape(X.shape[:-1])
    return (X - others[index]).norm(dim=-1), index
