"""What every kernel must do. Subclass `KernelContract` as `TestYourKernel`, and give it `make`."""

import copy
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

DIM = 3
# Two routes to one matrix of entries near 1 differ by rounding, which a solve inside may magnify.
ROUNDING = {"rtol": 1e-9, "atol": 1e-11}


def points(*shape, seed=0):
    """Seeded float64 points in the unit cube."""
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def dense(kernel, *inputs):
    return kernel(*inputs).to_dense()


class KernelContract:
    """The kernel sees `DIM` inputs, unless it is given `active_dims`."""

    def make(self, **options):
        """A new kernel. The options are among `ard_num_dims`, `batch_shape` and `active_dims`."""
        raise NotImplementedError

    def rows_per_point(self, d):
        return 1

    def build(self, seed=0, **options):
        """The kernel in float64, with its parameters moved so that no two are equal."""
        kernel = self.make(**options).double()
        with torch.no_grad():
            for parameter in kernel.parameters():
                parameter.add_(0.5 * points(parameter.numel(), seed=seed + 9).view_as(parameter))
        return kernel

    @pytest.fixture
    def kernel(self):
        return self.build(ard_num_dims=DIM)

    def test_is_symmetric_and_positive_semidefinite(self, kernel):
        K = dense(kernel, points(30, DIM))
        assert K.shape == (30 * self.rows_per_point(DIM),) * 2
        assert_close(K, K.mT, **ROUNDING)
        assert torch.linalg.eigvalsh(K)[0] > -1e-12 * K.trace()

    def test_cross_covariance_is_a_block_of_the_joint(self, kernel):
        X, split = points(7, DIM), 3 * self.rows_per_point(DIM)
        assert_close(dense(kernel, X[:3], X[3:]), dense(kernel, X)[:split, split:], **ROUNDING)

    def test_diag_is_the_diagonal(self, kernel):
        X = points(2, 5, DIM)
        assert_close(kernel(X, diag=True), dense(kernel, X).diagonal(0, -2, -1), **ROUNDING)

    def test_diag_pairs_the_rows_of_two_sets(self, kernel):
        X, Y = points(2, 5, DIM)
        assert_close(kernel(X, Y, diag=True), dense(kernel, X, Y).diagonal(), **ROUNDING)

    def test_batches_of_points_broadcast(self, kernel):
        X, Y = points(2, 1, 4, DIM), points(3, 5, DIM, seed=1)
        assert_close(dense(kernel, X, Y)[1, 2], dense(kernel, X[1, 0], Y[2]), **ROUNDING)

    def test_a_batch_of_kernels_equals_its_members(self):
        batch, X = self.build(ard_num_dims=DIM, batch_shape=torch.Size([2])), points(5, DIM)
        K = torch.stack([dense(batch[i], X) for i in range(2)])
        assert_close(dense(batch, X), K, **ROUNDING)
        assert_close(batch(X, diag=True), K.diagonal(0, -2, -1), **ROUNDING)

    def test_active_dims_select_columns(self, kernel):
        active, X = self.build(ard_num_dims=DIM, active_dims=(4, 0, 2)), points(5, 6)
        assert_close(dense(active, X), dense(kernel, X[:, [4, 0, 2]]), **ROUNDING)

    def test_composes_with_scales_and_sums(self, kernel):
        scaled, X = ScaleKernel(kernel).double(), points(5, DIM)
        expected = (scaled.outputscale + 1) * dense(kernel, X)
        assert_close(dense(scaled + kernel, X), expected, **ROUNDING)

    def test_input_gradients_match_finite_differences(self, kernel):
        X, Y = points(2, 2, DIM).requires_grad_(), points(3, DIM, seed=1).requires_grad_()
        assert torch.autograd.gradcheck(lambda X, Y: dense(kernel, X, Y), (X, Y))
        assert torch.autograd.gradcheck(lambda Y: dense(kernel, Y), (Y,))

    def test_parameter_gradients_match_finite_differences(self, kernel):
        X, parameters = points(2, 3, DIM), [p for p in kernel.parameters() if p.requires_grad]
        if parameters:  # gradcheck perturbs them in place.
            assert torch.autograd.gradcheck(lambda *_: dense(kernel, X), parameters)

    def test_gradients_are_finite_at_coincident_points(self, kernel):
        X = points(3, DIM).repeat(2, 1).requires_grad_()
        (dense(kernel, X).sum() + kernel(X, diag=True).sum()).backward()
        gradients = [X.grad, *(p.grad for p in kernel.parameters() if p.requires_grad)]
        assert all(gradient.isfinite().all() for gradient in gradients)

    def test_works_in_float32(self, kernel):
        X = points(5, DIM)
        expected = dense(kernel, X).float()
        actual = dense(kernel.float(), X.float())
        assert_close(actual, expected, rtol=0, atol=1e-4 * expected.abs().max().item())

    def test_makes_tensors_on_the_device_of_its_inputs(self, kernel):
        X = points(5, DIM).requires_grad_()
        with torch.device("meta"):
            K, diagonal = kernel.forward(X, X).to_dense(), kernel.forward(X, X, diag=True)
            K.sum().backward()
        assert K.device == diagonal.device == X.grad.device == X.device

    def test_survives_copying_and_saving(self, kernel):
        X = points(5, DIM)
        K, loaded = dense(kernel, X), self.build(seed=1, ard_num_dims=DIM)
        dense(loaded, X)  # Fills any cache with what must not survive the load.
        loaded.load_state_dict(kernel.state_dict())
        for twin in copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel)), loaded:
            assert_close(dense(twin, X), K, rtol=0, atol=0)

    def test_ignores_train_and_eval_mode(self, kernel):
        X = points(5, DIM)
        assert_close(dense(kernel.train(), X), dense(kernel.eval(), X), rtol=0, atol=0)

    def test_fits_in_botorch(self, kernel):
        if self.rows_per_point(DIM) > 1:
            pytest.skip("SingleTaskGP takes one row for each point.")
        X = points(20, DIM)
        Y = torch.sin(2 * X[:, :1]) + X[:, 1:2] * X[:, 2:]
        model = SingleTaskGP(X, Y, covar_module=ScaleKernel(kernel))
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        before = mll(model(X), model.train_targets)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 15}})
        assert (model.posterior(points(4, DIM, seed=1)).variance > 0).all()
        assert mll.train()(model(X), model.train_targets) > before
