"""The public API as a table of named calls. To cover another, add a line.

Each takes a `Scene` and returns tensors and numbers, nested in any way.
"""

from functools import cached_property

import numpy as np
import torch
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.settings import linalg_dtypes
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint
from scipy.stats import loguniform

import gp_acq as ga
from gp_acq import diagnostics, information, kernels, plots, problems

SEARCH = {"seed": 0, "raw_samples": 16, "num_restarts": 2, "max_steps": 3}


def wave(X):
    return (4 * X).sin().sum(-1)


def structured():
    inner = kernels.RotatedKernel(kernels.InteractionKernel(ard_num_dims=3))
    return kernels.FrontKernel(kernels.WarpedKernel(inner))


class Scene:
    """Data and models on one device. `like` has that device and the dtype."""

    def __init__(self, device, dtype):
        self.like = torch.zeros(0, dtype=dtype, device=device)
        self.box = ga.Box(self.like.new_tensor([[0, 0], [1, 1]]))
        self.X, self.Z = self.box.sample(10, seed=0), self.box.sample(24, seed=1)
        self.Y, self.dY = wave(self.X), 4 * (4 * self.X).cos()
        self.region = ga.Region(self.box.bounds, lambda X: X.sum(-1) < 1.4)
        self.normal = ga.Normal(self.like.new_full((2,), 0.5), self.like.new_full((2,), 0.2))

    def kernel(self, kind=RBFKernel, **keywords):
        kernel = kind(**keywords).to(self.like)
        kernel.lengthscale = self.like.new_tensor(0.3)
        return kernel

    def fixed(self, kernel):
        Y = self.Y[:, None]
        return SingleTaskGP(self.X, Y, torch.full_like(Y, 1e-2), covar_module=kernel)

    @cached_property
    def model(self):
        return self.fixed(self.kernel())

    @cached_property
    def acqf(self):
        return ga.IMSE(self.model, self.Z)

    def sparse(self, kind):
        return self.fixed(kind(self.kernel(), self.Z[:6]))

    def axes(self, count=1):
        return Figure().subplots(count)


def score(s, acqf, q=2):
    """Values and gradients, with runs pending."""
    acqf.set_X_pending(s.Z[-2:])
    X = s.Z[:6].reshape(-1, q, 2).clone().requires_grad_()
    values = acqf(X)
    return values, torch.autograd.grad(values.sum(), X)


def imse(s, model):
    return score(s, ga.IMSE(model, s.Z))


def suggest(s, domain, q=1, **keywords):
    return ga.suggest(s.model, domain, q, **SEARCH | keywords)


def fit(s, X=None, Y=None, **keywords):
    X, Y = s.X if X is None else X, s.Y if Y is None else Y
    return ga.fit_model(X, Y, s.box, seed=0, **keywords).posterior(s.Z[:3]).mean


def allocate(s, model=None, **keywords):
    keywords = {"domain": s.box, "unit_noise": 0.01, "num_points": 64, "seed": 0} | keywords
    found = ga.allocate(model or s.model, s.Z, 2.0, **keywords)
    assert found.converged, found.gap
    return found


def shares(s, model=None, **keywords):
    found = allocate(s, model, **keywords)
    return found.value, found.times


def variational(s):
    """Built on the CPU in float32, and moved."""
    X, Y = s.X.cpu().float(), s.Y.cpu().float()[:, None]
    model = SingleTaskVariationalGP(X, Y, inducing_points=X[:5]).to(s.like)
    with linalg_dtypes(s.like.dtype):  # GPyTorch's own posterior would ask for float64.
        return imse(s, model)


def evaluate(s, kind):
    problem = kind().to(s.like)
    return problem(ga.Box(problem.bounds).sample(3, seed=0))


def drawn(ax):
    """The numbers in a plot."""
    arrays = [line.get_xydata() for line in ax.lines] + [image.get_array() for image in ax.images]
    for c in ax.collections:
        arrays += [c.get_offsets(), *(path.vertices for path in c.get_paths())]
        arrays += [] if c.get_array() is None else [c.get_array()]
    return [np.nansum(np.asarray(array)) for array in arrays]


def campaign(s):
    campaign = ga.Campaign(ga.Pool(s.Z), seed=0, n_init=6, noise=1e-2)
    campaign.run(wave, 7, progress=False)
    return campaign.X, campaign.Y, campaign.ask()


def emulator(s, Y=None):
    return ga.Emulator.fit(s.X, s.Y if Y is None else Y, s.box, structure=None, noise=1e-2)


def varying_noise(s):
    X, errors = s.Z.repeat(4, 1), s.like.new_tensor(np.random.default_rng(0).normal(size=96))
    model = ga.fit_model(X, wave(X) + errors * X[:, 0] ** 2, s.box, noise="varying")
    return imse(s, model), ga.suggest(model, s.box, 2, repeat=True, **SEARCH).shape


def in_space(s):
    rule = LinearConstraint([1, 1, 0, 0], 1, 1)
    space = ga.Space([(0, 1), (0, 1), loguniform(1e-3, 1), list("abc")], rule, device=s.like.device)
    X = space.sample(12, seed=0).to(s.like)
    model = ga.fit_model(X, wave(X), space, noise=1e-2)
    return space.contains(ga.suggest(model, space, 2, num_points=64, **SEARCH)).to(s.like)


def failing_campaign(s):
    campaign = ga.Campaign(ga.Pool(s.Z), seed=0, n_init=6, noise=1e-2, structure=None)
    campaign.tell(s.Z[:18], wave(s.Z[:18]).masked_fill(s.Z[:18, 0] > 0.7, torch.nan))
    return campaign.ask(), campaign.failure_chance(s.Z).round()


def precision_campaign(s, w):
    campaign = ga.PrecisionCampaign(
        ga.Pool(s.Z), budget=8, unit_noise=0.01, information=w, seed=0, n_init=6
    )
    X, times = campaign.ask(6)
    campaign.tell(X, wave(X))
    return times, campaign.ask()


def rated(s):
    """An information function that holds a tensor."""
    rates = s.like.new_tensor([1, 2])
    return lambda X, times: times * (1 + X @ rates)


CALLS = {
    "IMSE": lambda s: imse(s, s.model),
    "forward": lambda s: s.acqf(s.Z[:, None]),
    "IMSE with a trend": lambda s: score(s, ga.IMSE(s.model, domain=s.box, seed=0, trend="linear")),
    "ALC": lambda s: score(s, ga.ALC(s.model, s.Z)),
    "ALM": lambda s: score(s, ga.ALM(s.model)),
    "EIGF": lambda s: score(s, ga.EIGF(s.model)),
    "VIGF": lambda s: score(s, ga.VIGF(s.model)),
    "ContourIMSE": lambda s: score(s, ga.ContourIMSE(s.model, 1.0, s.Z)),
    "ContourIMSE, Normal": lambda s: suggest(s, s.normal, criterion="contour", threshold=1).shape,
    "MICE": lambda s: score(s, ga.MICE(s.model, s.Z), q=1),
    "MutualInformation": lambda s: score(s, ga.MutualInformation(s.model, s.Z[8:16]), q=1),
    "ExactIMSE": lambda s: score(s, ga.ExactIMSE(s.model, s.box, rtol=0.05)),
    "ExactIMSE, Normal": lambda s: score(s, ga.ExactIMSE(s.model, s.normal, rtol=0.05)),
    "HSGPIMSE": lambda s: score(s, ga.HSGPIMSE(s.model, s.box)),
    "HSGPIMSE, lower ranks": lambda s: score(
        s, ga.HSGPIMSE(s.fixed(s.kernel(MaternKernel, nu=1.5)), s.box, rtol=1e-3)
    ),
    "make_criterion": lambda s: score(s, ga.make_criterion(s.model, s.box, seed=0)),
    "hsgp_error_bounds": lambda s: ga.hsgp_error_bounds(s.kernel(), s.box, 16, 2.0),
    "hsgp_error_bounds, list": lambda s: ga.hsgp_error_bounds(s.kernel(), [[0], [1]], 16, 2.0),
    "suggest": lambda s: suggest(s, s.box, 2),
    "suggest, list": lambda s: suggest(s, [[0, 0], [1, 1]], criterion="alm"),
    "suggest, gamma": lambda s: suggest(s, s.box, gamma=0.9),
    "suggest, Region": lambda s: suggest(s, s.region),
    "suggest, Pool": lambda s: suggest(s, ga.Pool(s.Z), 3),
    "suggest, Normal": lambda s: suggest(s, s.normal),
    "select": lambda s: ga.select(s.acqf, s.Z, 4),
    "select, MICE": lambda s: ga.select(ga.MICE(s.model, s.Z), s.Z, 3),
    "optimal_design": lambda s: ga.optimal_design(s.kernel(), s.box, 3, **SEARCH),
    "fekete_points": lambda s: ga.fekete_points(s.kernel(), s.Z, 4, existing=s.X[:2]),
    "fekete_points, gradients": lambda s: ga.fekete_points(
        s.kernel(), s.Z, 3, existing=s.X[:2], gradients=True
    ),
    "gamma_constraints": lambda s: [
        constraint(s.Z[0])
        for constraint, _ in ga.gamma_constraints(ga.ALM(s.model), s.box.bounds, 0.3, seed=0)[
            "nonlinear_inequality_constraints"
        ]
    ],
    "distances": lambda s: (ga.fill_distance(s.X, s.box), ga.separation_distance(s.X, s.box)),
    "allocate": shares,
    "allocate, rounded": lambda s: allocate(s).round(0.25).times,
    "allocate, FITC": lambda s: shares(s, s.sparse(kernels.FITCKernel)),
    "allocate, pending": lambda s: shares(s, X_pending=s.X[:1] / 2, pending_times=[1.0]),
    "allocate, saturating": lambda s: shares(s, information=information.Saturating(0.1)),
    "allocate, steep": lambda s: shares(s, information=torch.sqrt, tol=1e-3),
    "allocate, S-shaped": lambda s: shares(s, information=information.SShaped(), restarts=1),
    "allocate, w(x, τ)": lambda s: shares(s, information=rated(s)),
    "allocate, Fisher": lambda s: shares(s, criterion="hyperparameters", restarts=1, tol=1e-3),
    "fit_model": fit,
    "fit_model, noises": lambda s: fit(s, noise=[0.01] * 10, kernel=s.kernel(MaternKernel)),
    "fit_model, two outputs": lambda s: fit(s, Y=torch.stack([s.Y, s.dY[:, 0]], -1)),
    "fit_model, replicates": lambda s: fit(s, s.X.repeat(2, 1), torch.cat([s.Y, s.Y + 0.1])),
    "fit_model, gradients": lambda s: fit(s, dY=s.dY, noise=1e-2),
    "fit_model, warm": lambda s: fit(s, warm_start=ga.fit_model(s.X[:8], s.Y[:8], s.box)),
    "fit_model, FITC": lambda s: fit(s, kernel=kernels.FITCKernel(s.kernel(), s.Z[:6]), noise=0.1),
    "GradientEnhancedGP": lambda s: imse(s, ga.GradientEnhancedGP(s.X, s.Y[:, None], s.dY)),
    "variational GP, moved": variational,
    "fit_model, moved": lambda s: imse(
        s, ga.fit_model(s.X.cpu(), s.Y.cpu(), s.box.bounds.cpu()).to(s.like)
    ),
    "SORKernel": lambda s: imse(s, s.sparse(kernels.SORKernel)),
    "FITCKernel": lambda s: imse(s, s.sparse(kernels.FITCKernel)),
    "GeneralMaternKernel": lambda s: imse(
        s, s.fixed(s.kernel(kernels.GeneralMaternKernel, nu=1.2))
    ),
    "WendlandKernel": lambda s: imse(s, s.fixed(s.kernel(kernels.WendlandKernel, kappa=1.5, mu=4))),
    "MehlerKernel": lambda s: imse(s, s.fixed(kernels.MehlerKernel().to(s.like))),
    "select_inducing_points": lambda s: kernels.select_inducing_points(s.Z, 4, seed=0),
    "spectral_density": lambda s: kernels.spectral_density(s.kernel(MaternKernel), s.Z),
    "cardinal_functions": lambda s: diagnostics.cardinal_functions(s.model, s.Z),
    "choose_lengthscale": lambda s: diagnostics.choose_lengthscale(
        s.kernel(), s.X, s.Y, lengthscales=[0.1, 0.3]
    ),
    "condition_number": lambda s: diagnostics.condition_number(s.model),
    "imse": lambda s: diagnostics.imse(s.model, s.box, num_points=64),
    "leave_one_out": lambda s: diagnostics.leave_one_out(s.model).residuals,
    "lebesgue_constant": lambda s: diagnostics.lebesgue_constant(s.model, s.box, num_points=64),
    "plots.allocation": lambda s: drawn(plots.allocation(s.Z[:, 0], s.Z, s.box, ax=s.axes())),
    "plots.criterion": lambda s: drawn(
        plots.criterion(ga.ALM(s.model), s.box, resolution=8, ax=s.axes())
    ),
    "plots.design": lambda s: drawn(plots.design(s.X, s.region, new=s.Z[:2], ax=s.axes())),
    "plots.leave_one_out": lambda s: list(map(drawn, plots.leave_one_out(s.model, ax=s.axes(2)))),
    "plots.variance": lambda s: drawn(plots.variance(s.model, s.box, resolution=8, ax=s.axes())),
    "problems": lambda s: [evaluate(s, getattr(problems, name)) for name in problems.__all__],
    "structured kernels": lambda s: imse(s, s.fixed(structured().to(s.like))),
    "Emulator": lambda s: ga.Emulator.fit(s.X, s.Y.exp(), s.box, noise=0).predict(s.Z),
    "Emulator, a cap": lambda s: ga.Emulator.fit(
        s.X, s.Y.clamp_max(s.Y.median()), s.box, noise=1e-4
    ).predict(s.Z),
    "Emulator.probability": lambda s: emulator(s).probability(above=1.0).estimate,
    "Emulator.sobol_indices": lambda s: emulator(s).sobol_indices().total_order.tolist(),
    "Emulator.sample": lambda s: emulator(s).sample(s.Z[:3], 2, seed=0),
    "Emulator.gradient": lambda s: emulator(s).gradient(s.Z[:3]),
    "Emulator.mean": lambda s: emulator(s).mean().estimate,
    "Emulator.quantile": lambda s: emulator(s).quantile(0.9).estimate,
    "Emulator, components": lambda s: emulator(s, s.X @ s.Z.T + s.Y[:, None]).predict(s.Z[:2])[0],
    "varying noise": varying_noise,
    "plots.contour": lambda s: len(plots.contour(emulator(s), 1.0, ax=s.axes()).collections),
    "plots.main_effects": lambda s: drawn(plots.main_effects(emulator(s), ax=s.axes())),
    "plots.sobol_indices": lambda s: len(plots.sobol_indices(emulator(s), ax=s.axes()).patches),
    "Space": in_space,
    "Campaign": campaign,
    "Campaign, failures": failing_campaign,
    "PrecisionCampaign": lambda s: precision_campaign(s, information.Saturating()),
    "PrecisionCampaign, w(x, τ)": lambda s: precision_campaign(s, rated(s)),
}
