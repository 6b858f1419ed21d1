from botorch.models import SingleTaskGP

from gp_acq import ALC, ALM, EIGF, IMSE, MICE, VIGF, ContourIMSE, MutualInformation
from tests.acquisition.contract import CriterionContract
from tests.examples import gp


class TestIMSE(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return IMSE(model, Z, **keywords)


class TestIMSEWithATrendAndItsOwnPoints(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return IMSE(model, domain=bounds, num_points=64, seed=0, **{"trend": "linear"} | keywords)


class TestALC(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return ALC(model, Z, **keywords)


class TestALM(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return ALM(model, **keywords)


class TestEIGF(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return EIGF(model, **keywords)


class TestVIGF(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return VIGF(model, **keywords)


class TestContourIMSE(CriterionContract):
    def build(self, model, Z, bounds, **keywords):
        return ContourIMSE(model, model.outcome_transform.means.item(), Z, **keywords)


class TestMICE(CriterionContract):
    q = 1

    def build(self, model, Z, bounds, **keywords):
        return MICE(model, Z, **keywords)


class TestMutualInformation(CriterionContract):
    q = 1

    def build(self, model, Z, bounds, **keywords):
        return MutualInformation(model, Z, **keywords)


class Stretched(SingleTaskGP):
    """Its covariance is not what its kernel says, so it takes the general path."""

    def forward(self, x):
        return super().forward(1.5 * x)


class TestIMSEOnTheGeneralPath(TestIMSE):
    def model(self, X, Y, bounds, noise=1e-3):
        model = gp(X=X, Y=Y, bounds=bounds, noise=noise)
        model.__class__ = Stretched
        return model
