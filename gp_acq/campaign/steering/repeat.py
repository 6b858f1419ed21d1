"""Spending one run on a repeat, to tell noise from detail that the runs do not resolve."""

from torch import Tensor

from gp_acq.domains import distinct
from gp_acq.emulator.fit import Fit

_NOTABLE = 1e-4  # A learned noise with less of the results' variance is not worth a run.


def noise_test(fit: Fit, taken: Tensor) -> Tensor:
    """The `1 x d` run to repeat, if the fit claims a noise that no repeat has tested. Else `0 x d`.

    It is the run that the others predict worst, where a second result is of most use if it differs.
    """
    data = fit.data
    untested = len(distinct(taken)) == len(taken)
    if not untested or data.noise is not None or data.dY is not None or data.basis is not None:
        return taken[:0]
    for process in fit.processes:
        if process.fitted.run_noise(process.data)[0] > _NOTABLE:
            X, y = process.data.output.X, process.data.output.Y[:, 0]
            # The least and the largest result may be a plateau's, which has no noise to show.
            useful = data.domain.contains(X) & (y > y.min()) & (y < y.max())
            useful &= data.domain.at_last_level(X)
            if useful.any():
                return X[useful][process.left_out.misses[useful].abs().argmax(), None]
    return taken[:0]
