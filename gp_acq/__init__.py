"""Active learning with Gaussian processes: where to run next, and how precisely."""

from importlib import import_module as _import_module

from gp_acq import (
    _moved,  # noqa: F401
    diagnostics,
    information,
    kernels,
    plots,
    problems,
)
from gp_acq._ax import register_with_ax
from gp_acq.acquisition.alc import ALC
from gp_acq.acquisition.alm import ALM
from gp_acq.acquisition.contour import ContourIMSE
from gp_acq.acquisition.exact_imse import ExactIMSE
from gp_acq.acquisition.global_fit import EIGF, VIGF
from gp_acq.acquisition.hsgp_imse import HSGPIMSE
from gp_acq.acquisition.imse import IMSE
from gp_acq.acquisition.mice import MICE, MutualInformation
from gp_acq.campaign.precision import PrecisionCampaign
from gp_acq.campaign.sequential import Campaign
from gp_acq.domains import Box, Fidelity, Normal, Pool, Region, Space
from gp_acq.emulator.predictor import Emulator
from gp_acq.integration.hsgp.bounds import hsgp_error_bounds
from gp_acq.models.fit import fit_model
from gp_acq.models.gradient import GradientEnhancedGP
from gp_acq.models.output_clip import OutputClip
from gp_acq.models.output_warp import OutputWarp
from gp_acq.optim.allocate import allocate
from gp_acq.optim.constraints import gamma_constraints
from gp_acq.optim.criteria import make_criterion
from gp_acq.optim.design import optimal_design
from gp_acq.optim.distances import fill_distance, separation_distance
from gp_acq.optim.fekete import fekete_points
from gp_acq.optim.precision.allocation import Allocation
from gp_acq.optim.select import select
from gp_acq.optim.suggest import suggest

__version__ = "0.1.0"

__all__ = [
    "ALC",
    "ALM",
    "EIGF",
    "HSGPIMSE",
    "IMSE",
    "MICE",
    "VIGF",
    "Allocation",
    "Box",
    "Campaign",
    "ContourIMSE",
    "Emulator",
    "ExactIMSE",
    "Fidelity",
    "GradientEnhancedGP",
    "MutualInformation",
    "Normal",
    "OutputClip",
    "OutputWarp",
    "Pool",
    "PrecisionCampaign",
    "Region",
    "Space",
    "allocate",
    "diagnostics",
    "fekete_points",
    "fill_distance",
    "fit_model",
    "gamma_constraints",
    "hsgp_error_bounds",
    "information",
    "kernels",
    "make_criterion",
    "optimal_design",
    "plots",
    "problems",
    "register_with_ax",
    "select",
    "separation_distance",
    "suggest",
]


def __getattr__(name: str) -> object:
    """`gp_acq.sklearn` is imported when it is first used, since it imports scikit-learn."""
    if name == "sklearn":
        return _import_module("gp_acq.sklearn")
    raise AttributeError(f"module 'gp_acq' has no attribute {name!r}")
