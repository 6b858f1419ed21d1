"""The criteria by brute force, from dense joint covariances. It shares no code with the package."""

import torch
from botorch.models import ModelListGP, MultiTaskGP
from gpytorch.settings import prior_mode


@torch.no_grad()
def joint(model, X, noisy=False):
    """`members x nm x nm` posterior covariance, with the outputs of each point together."""
    if isinstance(model, MultiTaskGP) and X.shape[1] == model.num_non_task_features:
        column, rows = model._task_feature, X.tolist()
        X = X.new_tensor([[*x[:column], t, *x[column:]] for x in rows for t in model._output_tasks])
    normal = model.posterior(X, observation_noise=noisy).distribution
    C = normal.covariance_matrix
    if not getattr(normal, "_interleaved", True):
        order = torch.arange(C.shape[-1]).reshape(-1, len(X)).T.flatten()
        C = C[..., order, :][..., order]
    return C.reshape(-1, *C.shape[-2:])


def scales(model):
    """What each output is divided by when there are no weights."""
    if isinstance(model, ModelListGP):
        return torch.cat([m.outcome_transform.stdvs.flatten() for m in model.models])
    if model.num_outputs == 1 or not hasattr(model, "outcome_transform"):
        return torch.ones(model.num_outputs, dtype=torch.float64)
    stds = model.outcome_transform.stdvs
    return stds.reshape(-1, stds.shape[-1])[0].expand(model.num_outputs)


def noises(model, X, noise=None):
    """`members x nm` noise variances of new runs."""
    if noise is None:
        return (joint(model, X, noisy=True) - joint(model, X)).diagonal(dim1=-2, dim2=-1)
    value = noise(X).reshape(len(X), -1) if callable(noise) else torch.tensor(noise, dtype=X.dtype)
    return value.expand(len(X), model.num_outputs).reshape(1, -1)


def given(C, noise):
    """The covariance of the last rows of C, once its first rows are seen with this noise."""
    k = noise.shape[-1]
    seen = C[..., :k, :k] + torch.diag_embed(noise)
    return C[..., k:, k:] - C[..., k:, :k] @ torch.linalg.solve(seen, C[..., :k, k:])


def after(model, runs, Z, noise=None):
    if runs is None:
        return joint(model, Z)
    return given(joint(model, torch.cat([runs, Z])), noises(model, runs, noise))


def imse(model, X, Z, *, pending=None, noise=None, w=None, weights=None):
    """The mean variance before the `q x d` runs X, less that after them."""
    m = model.num_outputs if Z.shape[1] == 2 or not isinstance(model, MultiTaskGP) else 1
    readout = (1 / scales(model)).diag() if w is None else w[None]
    readout = readout if m > 1 or w is not None else torch.ones(1, 1, dtype=Z.dtype)
    R = torch.kron(torch.eye(len(Z), dtype=Z.dtype), readout.contiguous())
    weights = torch.ones(len(Z), dtype=Z.dtype) if weights is None else weights

    def mean_variance(runs):
        variances = (R @ after(model, runs, Z, noise) @ R.T).diagonal(dim1=-2, dim2=-1).mean(0)
        return variances.reshape(len(Z), -1).sum(-1) @ weights / weights.sum()

    return mean_variance(pending) - mean_variance(X if pending is None else torch.cat([pending, X]))


def alm(model, X, *, pending=None, noise=None, w=None):
    m, eye = model.num_outputs, torch.eye(len(X), dtype=X.dtype)
    C, N = after(model, pending, X, noise), torch.diag_embed(noises(model, X, noise))

    def excess(readout):
        R = torch.kron(eye, readout.contiguous())
        return ((R @ (C + N) @ R.T).det() - (R @ N @ R.T).det()).mean()

    standardized = (1 / scales(model)).diag()
    if isinstance(model, MultiTaskGP) and m > 1:
        return excess(standardized if w is None else w[None])
    if w is None:
        return sum(excess(row[None]) for row in standardized)
    return sum(w[i] ** 2 * excess(torch.eye(m, dtype=X.dtype)[i, None]) for i in range(m))


@torch.no_grad()
def prior(model, X):
    """`members x nm x nm` prior covariance, by GPyTorch's prior mode."""
    if hasattr(model, "model"):  # A variational GP.
        C = model.model.covar_module(model.transform_inputs(X)).to_dense()
        C = C.reshape(-1, len(X), len(X))
        eye = torch.eye(len(C), dtype=X.dtype)
        return torch.einsum("aij,ab->iajb", C, eye).reshape(1, len(C) * len(X), -1)
    with prior_mode(True):
        return joint(model, X)


def mice(model, x, grid, *, nugget=1.0, pending=None, noise=None, w=None):
    """At one `1 x d` point, on a grid that holds no runs but those pending."""
    m, width = model.num_outputs, grid.amax(0) - grid.amin(0)
    if pending is not None:
        grid = grid[torch.cdist(grid, pending).amin(-1) > 1e-6]
    rest = grid[((grid - x) / width).norm(dim=-1).argsort()[1:]]
    K = prior(model, torch.cat([rest, x]))
    smoothing = (nugget * K.diagonal(dim1=-2, dim2=-1)[:, :-m]).maximum(noises(model, rest, noise))
    top, bottom = after(model, pending, x, noise), given(K, smoothing)
    if w is not None and isinstance(model, MultiTaskGP) and m > 1:
        return ((top @ w @ w) / (bottom @ w @ w)).mean()
    ratios = (top.diagonal(dim1=-2, dim2=-1) / bottom.diagonal(dim1=-2, dim2=-1)).mean(0)
    return ratios.sum() if w is None else ratios @ w**2
