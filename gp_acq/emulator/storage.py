"""An emulator's file."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel

from gp_acq._files import Record, parse, parsing, replace_file, to_json
from gp_acq.domains import Domain, as_domain, as_measure
from gp_acq.domains.base import stored_tensor
from gp_acq.domains.measure import given_measure
from gp_acq.emulator.calibration import Calibration
from gp_acq.emulator.curves import Basis
from gp_acq.emulator.data import Data
from gp_acq.emulator.failures import Hazard
from gp_acq.emulator.fit import Fit, restored_fits
from gp_acq.reading import Names

_VERSION = 2


class Content(NamedTuple):
    """What a file holds. The `measure` is `None` if it is code that was not passed again."""

    fit: Fit
    measure: Domain | None
    hazard: Hazard | None
    failed: int
    errors: list[float]


def save(path: str | os.PathLike[str], content: Content) -> None:
    """Replace the file atomically."""
    fit, measure, hazard, failed, errors = content
    document = {"format": "gp_acq.emulator", "version": _VERSION}
    document |= {"domain": fit.data.domain.stored()} | fit.data.stored()
    document |= {
        "outputs": fit.records,
        "calibrations": [each._asdict() for each in fit.calibrations],
    }
    document |= {"errors": [error if math.isfinite(error) else None for error in errors]}
    if measure is not fit.data.domain:
        document["measure"] = measure and measure.stored()
    if failed:
        document["failed"] = failed
    if hazard is not None:
        document["failures"] = hazard.stored()
    replace_file(Path(path).expanduser().resolve(), (to_json(document) + "\n").encode())


def load(path: str | os.PathLike[str], domain: Any, measure: Any, kernel: Kernel | None) -> Content:
    """Read the file, with what it cannot hold."""
    path = Path(path).expanduser()
    version, document = parse(path, path.read_bytes(), "emulator", _VERSION)
    with parsing(path, "emulator"):
        stored, own = document["domain"], "parameters" in document["outputs"][0]
        is_box = "external" in stored
        saved = as_domain(stored_tensor(stored, "bounds") if is_box else Domain.restored(stored))
    is_box, domain = is_box and domain is None, saved if domain is None else as_domain(domain)
    if _scales(domain) != _scales(saved):
        raise ValueError(f"The domain has other bounds or scales than in {path}. Pass the same.")
    if own != (kernel is not None):
        raise ValueError(
            f"{path} was fitted {'with' if own else 'without'} a kernel of your own, and a "
            f"file cannot hold code. {'Pass the same as' if own else 'Leave out'} `kernel`."
        )
    measure = None if measure is None else given_measure(measure, domain)
    with parsing(path, "emulator"):
        if measure is None and "measure" not in document:
            measure = None if is_box else domain
        elif measure is None and document["measure"] and "external" not in document["measure"]:
            measure = Domain.restored(document["measure"])
        X, Y, noise, dY = (document[name] for name in ("X", "Y", "noise", "dY"))
        names = Names.restored(document["names"], domain.dim, len(Y[0]))
        data = Data.checked(X, Y, domain, noise, dY, names, partial=True)
        data = replace(data, basis=Basis.restored(document.get("basis"), data.X))
        fit = Fit(data, restored_fits(document["outputs"], data, kernel), kernel)
        fit.calibrations = _calibrations(document, version)
        hazard = Hazard.restored(document["failures"], domain) if "failures" in document else None
        errors = [math.inf if error is None else float(error) for error in document["errors"]]
        failed = int(document.get("failed", 0))
    if measure is not None:
        measure = as_measure(measure, domain, names.inputs)
    return Content(fit, measure, hazard, failed, errors)


def _calibrations(document: Record, version: int) -> list[Calibration]:
    if version == 1:
        found = [Calibration(float(scale), uniform=True) for scale in document["scales"]]
    else:
        found = list(map(Calibration.restored, document["calibrations"]))
    if len(found) != len(document["outputs"]):
        raise ValueError("it must have error bars for each of its outputs")
    return found


def _scales(domain: Domain) -> tuple[list[list[float]], list[list[float]]]:
    """What tells two domains apart, as far as a fit goes."""
    probe = torch.full((1, domain.dim), 0.3, dtype=torch.float64, device="cpu")
    return domain.bounds.tolist(), domain.features(domain.from_unit(probe)).tolist()
