"""Runs at one point, pooled without loss (Binois, Gramacy and Ludkovski)."""

from typing import NamedTuple

import torch
from torch import Tensor

from gp_acq.domains.rows import first_by_label, row_labels

_TIED = 1e-20  # A site's results are equal if their variance is less.
_TIED_SHARE = 1e-2  # They then count as having this share of the other replicates' variance.


class Replicates(NamedTuple):
    """The standardized results `y` of N runs, the `site` of each, and the n sites' `counts`.

    The variance within a site whose results are all equal is taken to be `tied_variance`.
    """

    y: Tensor
    site: Tensor
    counts: Tensor
    tied_variance: float = 0.0

    def means(self, y: Tensor) -> Tensor:
        """The `... x n` means by site of `... x N` values."""
        sums = y.new_zeros(*y.shape[:-1], len(self.counts)).index_add_(-1, self.site, y)
        return sums / self.counts

    def scatter(self, y: Tensor) -> Tensor:
        """The `... x n` sums of squares about those means."""
        variances = self.means((y - self.means(y)[..., self.site]).square())
        assumed = (variances < _TIED) * (self.counts - 1) * self.tied_variance
        return variances * self.counts + assumed

    def doubting_ties(self) -> "Replicates":
        """The same, where equal results show a small noise but not that there is none.

        A varying noise would fall without end towards such a site, and be bent everywhere else.
        """
        scatter = self.scatter(self.y)
        repeats = (self.counts - 1)[scatter >= _TIED * self.counts].sum()
        return self._replace(
            tied_variance=_TIED_SHARE * float(scatter.sum() / repeats.clamp_min(1))
        )

    def at(self, sites: Tensor) -> "Replicates":
        """Those of some sites, numbered in that order."""
        sites = sites.to(self.site.device)
        numbers = torch.full_like(self.counts, -1, dtype=torch.long)
        numbers[sites] = torch.arange(len(sites), device=sites.device)
        kept = numbers[self.site] >= 0
        return self._replace(
            y=self.y[kept], site=numbers[self.site[kept]], counts=self.counts[sites]
        )


def sites(X: Tensor, rows: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor, bool]:
    """A run to stand for each site, each run's site, and whether a site's runs are to be averaged.

    Exact repeats of a deterministic run say nothing new, but the likelihood would reward them with
    a smaller variance. Replicates that differ anywhere show noise, so all of those count. With
    gradients, each is a site of its own.
    """
    runs, labels = torch.arange(len(X), device=X.device), row_labels(X)
    if int(labels.max()) + 1 == len(X):
        return runs, runs, False
    plain, exact = rows.shape[1] == 1, torch.ones_like(runs).bool() if noise is None else noise == 0
    if noise is not None:
        apart = len(X) + (labels if plain else runs)
        labels = labels.where(exact, apart).unique(return_inverse=True)[1]
    first = first_by_label(labels)
    gaps = (rows - rows[first[labels]]).abs().amax(1) * exact
    if gaps.max() <= torch.finfo(X.dtype).eps ** 0.5:
        return first, labels, plain and not bool(exact.all())
    if noise is not None:
        run = int(gaps.argmax())
        raise ValueError(
            f"Runs {int(first[labels[run]])} and {run} have the same inputs and different "
            "results, but their noise is given as 0. Pass noise=None to learn it, or remove one."
        )
    return (first, labels, True) if plain else (runs, runs, False)
