"""The stochastic elliptic equation of (14) and (15), and its sparse-grid approximation."""

import math

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss, legvander


def midpoint_value(U, sigma=1.0):
    """u(1/2) for −(κ u′)′ = 2 with u(0) = u(1) = 0, at z = 2U − 1.

    κ is symmetric about 1/2, so the flux κ u′ is 1 − 2x and one integral remains.
    """
    nodes, weights = map(torch.from_numpy, leggauss(64))
    x, k = (nodes + 1) / 4, torch.arange(1, U.shape[1] + 1).to(U).unsqueeze(1)
    kappa = 1 + sigma * (2 * U - 1) @ (torch.cos(2 * math.pi * k * x) / (math.pi * k) ** 2)
    return (1 - 2 * x) / kappa @ weights / 4


def sparse_grid(order, Z):
    """The runs and the RMSE at Z of a Legendre projection of this total order on Smolyak's grid."""
    import chaospy

    d = Z.shape[1]
    uniform = chaospy.Iid(chaospy.Uniform(0, 1), d)
    nodes, weights = chaospy.generate_quadrature(order, uniform, rule="legendre", sparse=True)
    degrees = chaospy.glexindex(order + 1, dimensions=d)

    def basis(U):
        table = legvander(2 * U - 1, order) * np.sqrt(2 * np.arange(order + 1) + 1)
        return table[:, np.arange(d), degrees].prod(-1)

    coefficients = (weights * midpoint_value(torch.from_numpy(nodes.T)).numpy()) @ basis(nodes.T)
    error = basis(Z.numpy()) @ coefficients - midpoint_value(Z).numpy()
    return len(np.unique(nodes.T.round(12), axis=0)), float(np.sqrt(np.mean(error**2)))
