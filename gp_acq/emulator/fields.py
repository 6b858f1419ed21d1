"""Random functions that are correlated as a GP's errors are."""

import torch
from torch import Tensor

from gp_acq._linalg import cholesky, whiten
from gp_acq.covariance.base import Covariance, Sites

_FEWEST, _MOST = 512, 2048  # Anchors. Between those, there are three for each run.
_JITTER = 1e-10  # Of each anchor's variance.


class Field:
    """`k` draws of a GP's error over its standard deviation, at any of some `n x d` points.

    They are exact at some of the points, the anchors. At the others they are what the anchors
    explain, plus an independent rest. So each has a variance of 1, and the cost is linear in n.
    """

    def __init__(self, covariance: Covariance, X: Tensor, k: int, random: torch.Generator) -> None:
        self.covariance, self.k, self.random = covariance, k, random
        count = min(max(3 * covariance.size, _FEWEST), _MOST)
        if len(X) > 2 * count:
            X = X[torch.randperm(len(X), generator=random, device="cpu")[:count].to(X.device)]
        self.anchors = covariance.embed_targets(X)
        joint = covariance.cross(self.anchors, self.anchors)
        joint.diagonal().copy_(self._variances(self.anchors) * (1 + _JITTER))
        self.factor = cholesky(joint, covariance.floor(self.anchors))[0]
        self.weights = normals((k, len(X)), random, X)

    def __call__(self, X: Tensor) -> Tensor:
        """The `k x b` draws at `b x d` of the points."""
        sites = self.covariance.embed_targets(X)
        features = whiten(self.factor, self.covariance.cross(sites, self.anchors))
        explained, variances = features.square().sum(1), self._variances(sites)
        variances = variances.maximum(explained)  # Rounding can explain more than there is.
        rest = normals((self.k, len(X)), self.random, X).mul_((variances - explained).sqrt())
        return rest.addmm_(self.weights, features.T).div_(variances.sqrt())

    def _variances(self, sites: Sites) -> Tensor:
        return self.covariance.variance(sites).maximum(self.covariance.floor(sites))


def normals(shape: tuple[int, ...], random: torch.Generator, like: Tensor) -> Tensor:
    """Standard normal numbers. They are drawn in float32, which is several times quicker."""
    return torch.randn(shape, generator=random, dtype=torch.float32, device="cpu").to(like)
