"""Modules that pickles from earlier releases name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "kernels._low_rank": {
        name: f"kernels.low_rank.{name}"
        for name in ("LowRank", "LowRankPlusDiagonal", "LowRankStrategy", "Noisy")
    },
    "models._gradient_data": {"Runs": "models.gradient_data.GradientData"},
    "models._gradient_noise": {"GradientLikelihood": "models.gradient_data.GradientLikelihood"},
}

for _old, _classes in _MOVED.items():
    sys.modules[f"gp_acq.{_old}"] = _module = ModuleType(f"gp_acq.{_old}")
    for _name, _path in _classes.items():
        _home, _, _new = _path.rpartition(".")
        setattr(_module, _name, getattr(import_module(f"gp_acq.{_home}"), _new))
