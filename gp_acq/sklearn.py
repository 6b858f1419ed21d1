"""An emulator as a scikit-learn regressor. It needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from gpytorch.kernels import Kernel

from gp_acq.domains import Domain, Space, as_domain
from gp_acq.emulator.predictor import Emulator

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "gp_acq.sklearn needs the sklearn extra: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["EmulatorRegressor"]


class EmulatorRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`Emulator.fit` and `predict`, for pipelines, cross-validation and inspection.

    Args:
        domain: Where it will be used. The default is the range of X, which must then be numbers.
            With a `Space`, the columns of a frame are matched by name, and may hold labels.
        structure: This and the keywords after it are as in `Emulator.fit`.

    Attributes:
        emulator_: The fitted `Emulator`, which answers all other questions.

    Example:
        >>> from gp_acq.sklearn import EmulatorRegressor
        >>> regressor = EmulatorRegressor().fit(X.numpy(), X[:, 0].numpy() ** 2)
        >>> mean, std = regressor.predict([[0.5]], return_std=True)
        >>> print(mean.round(2))
        [0.25]
    """

    def __init__(
        self,
        domain: Any = None,
        *,
        structure: str | None = "auto",
        noise: float | str | None = None,
        kernel: Kernel | None = None,
        components: int | str | None = "auto",
    ) -> None:
        self.domain, self.structure, self.noise = domain, structure, noise
        self.kernel, self.components = kernel, components

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from `n x d` inputs, and `n` or `n x m` results."""
        domain = None if self.domain is None else as_domain(self.domain)
        outputs = list(getattr(y, "columns", ()))
        if domain is not None and _reads_tables(domain):
            X, y = validate_data(self, X, y, skip_check_array=True)
            y = check_array(y, ensure_2d=False, input_name="y")
            check_consistent_length(X, y)
        else:
            checks = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 2}
            X, y = validate_data(self, X, y, dtype=np.float64, **checks)
        self.emulator_ = Emulator.fit(
            X,
            dict(zip(outputs, y.T, strict=True)) if outputs else y,
            domain or self._range_of(X),
            structure=self.structure,
            noise=self.noise,
            kernel=self.kernel,
            components=self.components,
        )
        self._result_shape = y.shape[1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, in the shape that y had. With `return_std`, also those of new runs."""
        check_is_fitted(self)
        if self.domain is None or not _reads_tables(self.emulator_.domain):
            X = validate_data(self, X, dtype=np.float64, reset=False)
        elif hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray | list):
            # Its columns are in the order of the fit's, which need not be the domain's.
            X = validate_data(self, X, dtype=None, reset=False)
            X = dict(zip(self.feature_names_in_, X.T, strict=True))
        found = self.emulator_.predict(X)
        mean, std = (np.asarray(part).reshape(-1, *self._result_shape) for part in found)
        return (mean, std) if return_std else mean

    def _range_of(self, X: np.ndarray) -> Space:
        ranges = list(zip(X.min(0).tolist(), X.max(0).tolist(), strict=True))
        names = getattr(self, "feature_names_in_", None)
        return Space(ranges if names is None else dict(zip(names, ranges, strict=True)))


def _reads_tables(domain: Domain) -> bool:
    """Whether X must reach it as it is, with any names and labels."""
    return bool(domain.names or domain.columns or domain.categories)
