"""What a user may have stored with a release. `python -m tests.released.cases` stores it.

The files in `fixtures` were written by commit 204dcc6, and are never written again.
"""

import json
import pickle
import re
from pathlib import Path

import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gp_acq
from gp_acq import kernels

FIXTURES = Path(__file__).parent / "fixtures"
BOUNDS = [[0.0, 10.0], [2.0, 14.0]]
BOX = gp_acq.Box(BOUNDS)
X, Z = BOX.sample(14, seed=0), BOX.sample(5, seed=1)
U = BOX.to_unit(X)


def wave(X):
    return torch.sin(2 * X[:, 0]) * X[:, 1]


def slopes(X):
    return torch.stack([2 * torch.cos(2 * X[:, 0]) * X[:, 1], torch.sin(2 * X[:, 0])], -1)


def cosines(U):
    return torch.cos(U.sum(-1, keepdim=True) * torch.arange(6))


def in_disc(X):
    return (BOX.to_unit(X) - 0.5).norm(dim=-1) < 0.5


def fitted(kernel=None, **options):
    return gp_acq.fit_model(X, wave(X), BOX, kernel=kernel, **{"noise": 1e-2} | options)


def many_runs():
    """Enough runs for a sparse likelihood to keep its structure."""
    X = BOX.sample(300, seed=2)
    kernel = ScaleKernel(kernels.FITCKernel(RBFKernel(), X[:4]))
    return SingleTaskGP(X, wave(X)[:, None], covar_module=kernel)


MODELS = {
    "default": lambda: fitted(noise=None),
    "two_outputs": lambda: gp_acq.fit_model(X, torch.stack([wave(X), X.sum(-1)], -1), BOX),
    "matern": lambda: fitted(kernels.GeneralMaternKernel(nu=2.0, ard_num_dims=2)),
    "wendland": lambda: fitted(kernels.WendlandKernel(kappa=1, mu=4)),
    "mehler": lambda: fitted(kernels.MehlerKernel(ard_num_dims=2)),
    "mercer": lambda: fitted(kernels.MercerKernel(cosines, 0.5 ** torch.arange(6.0))),
    "sor": lambda: fitted(kernels.SORKernel(MaternKernel(), U[:6])),
    "fitc": lambda: fitted(kernels.FITCKernel(MaternKernel(), U[:6])),
    "fitc_scaled_inside": lambda: SingleTaskGP(
        X, wave(X)[:, None], covar_module=kernels.FITCKernel(ScaleKernel(RBFKernel()), X[:6])
    ),
    "fitc_many_runs": many_runs,
    "gradient_fitted": lambda: fitted(dY=slopes(X)),
    "gradient": lambda: gp_acq.GradientEnhancedGP(X, wave(X), slopes(X), 1e-3),
}

CAMPAIGNS = {
    "box": lambda **kw: gp_acq.Campaign(BOUNDS, seed=0, n_init=6, **kw),
    "options": lambda **kw: gp_acq.Campaign(
        BOUNDS, seed=0, n_init=6, gamma=0.25, trend="constant", noise=0, refit_every=2, **kw
    ),
    "normal": lambda **kw: gp_acq.Campaign(gp_acq.Normal([1, 12], 0.3), seed=0, n_init=6, **kw),
    "pool": lambda **kw: gp_acq.Campaign(
        gp_acq.Pool(BOX.sample(20, 3), range(1, 21)), criterion="alc", seed=0, n_init=6, **kw
    ),
    "region": lambda **kw: gp_acq.Campaign(
        gp_acq.Region(BOUNDS, in_disc), kernel=RBFKernel(), seed=0, n_init=6, **kw
    ),
}


def predictions(model):
    posterior = model.posterior(Z)
    return torch.stack([posterior.mean, posterior.variance]).detach()


def store_models():
    expected = {}
    for name, build in MODELS.items():
        model = build()
        with torch.no_grad():
            expected[name] = predictions(model).tolist()  # The pickle holds the caches of this.
        (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(model))
        torch.save(model.state_dict(), FIXTURES / f"{name}.state")
    (FIXTURES / "predictions.json").write_text(json.dumps(expected))
    domains = [BOX, gp_acq.Normal([0.0], 2), gp_acq.Pool(X), gp_acq.Region(BOUNDS, in_disc)]
    (FIXTURES / "domains.pickle").write_bytes(pickle.dumps(domains))


def store_campaigns():
    for name, build in [*CAMPAIGNS.items(), (None, CAMPAIGNS["box"])]:
        with build(path=name and FIXTURES / f"{name}_v1.json") as campaign:
            campaign.run(wave, 8, progress=False)
            campaign.tell(campaign.ask(2)[0], torch.nan)
    (FIXTURES / "campaign.pickle").write_bytes(pickle.dumps(campaign))
    for lock in FIXTURES.glob("*.lock"):
        lock.unlink()


def store_ax():
    from tests.test_ax import make_client, run

    client = make_client(gp_acq.IMSE, num_points=64)
    run(client, 8)
    run(client, 1)
    gp_acq.register_with_ax()
    client.save_to_json_file(str(FIXTURES / "ax.json"))


def store_examples(folder=FIXTURES):
    root = Path(gp_acq.__file__).parent.parent
    pages = {
        str(page.relative_to(root)): re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
        )
        for page in [root / "README.md", *sorted(root.glob("docs/**/*.md"))]
    }
    examples = {name: blocks for name, blocks in pages.items() if blocks}
    (folder / "examples.json").write_text(json.dumps(examples, indent=1))


if __name__ == "__main__":
    from tests.released import cases  # Pickles must name this module, and not __main__.

    for store in cases.store_models, cases.store_campaigns, cases.store_ax, cases.store_examples:
        store()
