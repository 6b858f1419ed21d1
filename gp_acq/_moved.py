"""Modules that pickles from earlier releases name, and where their classes are now."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_MOVED = {
    "campaign.emulator.Emulator": "campaign.pickles.Remains",
    "campaign.learning.Learner": "campaign.pickles.Remains",
    "campaign.ledger.Ledger": "campaign.pickles.Remains",
    "campaign.lock.ProcessLock": "campaign.keeping.lock.ProcessLock",
    "campaign.precision._noise": "campaign.pickles.Remains",
    "campaign.runs.Run": "campaign.keeping.runs.Run",
    "campaign.sequential._noise": "campaign.pickles.Remains",
    "campaign.storage.CampaignFile": "campaign.keeping.file.CampaignFile",
    "emulator.tables.Names": "reading.names.Names",
    "kernels._low_rank.LowRank": "kernels.low_rank.LowRank",
    "kernels._low_rank.LowRankPlusDiagonal": "kernels.low_rank.LowRankPlusDiagonal",
    "kernels._low_rank.LowRankStrategy": "kernels.low_rank.LowRankStrategy",
    "kernels._low_rank.Noisy": "kernels.low_rank.NoisyLowRank",
    "models._gradient_data.Runs": "models.gradient_data.GradientData",
    "models._gradient_noise.GradientLikelihood": "models.gradient_data.GradientLikelihood",
}

for _old, _new in _MOVED.items():
    _old_module, _old_name = f"gp_acq.{_old}".rsplit(".", 1)
    _new_module, _new_name = f"gp_acq.{_new}".rsplit(".", 1)
    if _old_module not in sys.modules and find_spec(_old_module) is None:
        sys.modules[_old_module] = ModuleType(_old_module)
    _stand_in = import_module(_old_module)
    setattr(_stand_in, _old_name, getattr(import_module(_new_module), _new_name))
