"""Modules that pickles from earlier releases name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "campaign.emulator.Emulator": "campaign.learning.Learner",
    "kernels._low_rank.LowRank": "kernels.low_rank.LowRank",
    "kernels._low_rank.LowRankPlusDiagonal": "kernels.low_rank.LowRankPlusDiagonal",
    "kernels._low_rank.LowRankStrategy": "kernels.low_rank.LowRankStrategy",
    "kernels._low_rank.Noisy": "kernels.low_rank.NoisyLowRank",
    "models._gradient_data.Runs": "models.gradient_data.GradientData",
    "models._gradient_noise.GradientLikelihood": "models.gradient_data.GradientLikelihood",
}

for _paths in _MOVED.items():
    (_old, _name), (_new, _class) = (f"gp_acq.{path}".rsplit(".", 1) for path in _paths)
    _module = sys.modules.setdefault(_old, ModuleType(_old))
    setattr(_module, _name, getattr(import_module(_new), _class))
