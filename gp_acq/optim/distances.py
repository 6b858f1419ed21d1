"""How well a design fills a domain. Distances are measured with its box scaled to the unit cube."""

from typing import Any

import torch
from scipy.spatial import KDTree, Voronoi
from torch import Tensor

from gp_acq._checks import as_points, working_dtype
from gp_acq._linalg import nearest
from gp_acq._random import sobol
from gp_acq.domains import Domain, as_domain, distinct


def fill_distance(X: Tensor, domain: Any) -> Tensor:
    """The farthest that a point of the domain is from the design: Zhu and Li's h.

    It is exact on a `Pool`, and to 1e-6 on a `Box` of one or two inputs that holds the design.
    Elsewhere it is an estimate from below, by local search from the best of thousands of points.
    The same arguments always give the same value.

    Args:
        X: The `n x d` design.
        domain: Any domain but a `Normal`, or `2 x d` bounds.

    Example:
        >>> round(fill_distance(X, box).item(), 3)  # From 0.6 to the runs at 0.4 and 0.8.
        0.2
    """
    domain = as_domain(domain)
    X = as_points(X, "X", domain.dim)
    U = scaled(X.to(working_dtype(X.device)), domain)
    _, depths = find_holes(U, domain)
    return depths[0].to(X)


def separation_distance(X: Tensor, domain: Any) -> Tensor:
    """Half the smallest distance between two points of the design.

    Args:
        X: The `n x d` design, of at least two points.
        domain: A domain or `2 x d` bounds, whose box sets the scale.

    Example:
        >>> round(separation_distance(X, box).item(), 3)
        0.05
    """
    domain = as_domain(domain)
    X = as_points(X, "X", domain.dim)
    if len(X) < 2:
        raise ValueError("The separation distance needs at least two points, but X has one.")
    U = domain.features(scaled(X.cpu().double(), domain)).numpy()
    distances, _ = KDTree(U).query(U, k=2)  # The nearest to each point is itself.
    return X.new_tensor(distances[:, 1].min() / 2)


def scaled(X: Tensor, domain: Domain) -> Tensor:
    """X in the unit cube. A fixed input has no width to scale it by, so it does not count."""
    return domain.to_unit(X) * (domain.bounds[0] < domain.bounds[1]).to(X.device)


def gaps(U: Tensor, others: Tensor, domain: Domain) -> Tensor:
    """The distance from each of `... x d` points to the nearest of `others`. All are scaled."""
    return nearest(domain.features(U), domain.features(others))[0]


def find_holes(U: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
    """Points of the domain and their distances from the design U, farthest first. All scaled."""
    count = min(max(1024, 4 * len(U)), 16_384)
    if (listed := domain.fill_points(count)) is not None:
        points = domain.to_unit(listed.to(U))
    else:
        points = _searched_holes(U, domain, count)
    distances, order = gaps(points, U, domain).sort(descending=True, stable=True)
    return points[order], distances


def _searched_holes(U: Tensor, domain: Domain, count: int) -> Tensor:
    """Some `count` points on the boundary and as many within, and the best after a climb."""
    top = domain.to_unit(domain.bounds.to(U))[1]  # 0 for a fixed input.
    spread = sobol(count, domain.dim, 0, U)
    # The deepest holes tend to lie on faces, on edges and at corners.
    faces = (1.5 * spread - 0.25).clamp(0, 1)
    corners = distinct(spread.round())
    points = torch.cat([faces, corners, _voronoi_vertices(U, top)]) * top
    if not domain.fills_box:
        valid = domain.snap(domain.from_unit(points))
        points = domain.to_unit(valid[domain.contains(valid)])
    points = torch.cat([points, domain.to_unit(domain.sample(count, seed=0).to(U))])
    climbers = min(len(points), max(48, len(U) // 16), 256)
    best = gaps(points, U, domain).topk(climbers).indices
    return torch.cat([_climb(points[best], U, domain, top), points])


def _voronoi_vertices(U: Tensor, top: Tensor) -> Tensor:
    """With one or two free inputs, all the local maxima of the distance from U in the unit cube."""
    free = top.nonzero()[:, 0]
    if len(free) not in (1, 2) or len(U) > 20_000:
        return U[:0]
    inner = U[:, free].clamp(1e-7, 1 - 1e-7)
    if len(free) == 1:
        ordered = inner.sort(dim=0).values
        vertices = (ordered[1:] + ordered[:-1]) / 2
    else:  # Mirror images make each side of the square a Voronoi edge.
        axes = torch.eye(2, dtype=torch.bool, device=U.device)
        images = [torch.where(axis, 2 * side - inner, inner) for axis in axes for side in (0, 1)]
        vertices = U.new_tensor(Voronoi(torch.cat([inner, *images]).cpu().numpy()).vertices)
        vertices = vertices[((vertices - 0.5).abs() < 0.501).all(-1)].clamp(0, 1)
    return U.new_zeros(len(vertices), U.shape[1]).index_copy_(1, free, vertices)


def _climb(points: Tensor, U: Tensor, domain: Domain, top: Tensor) -> Tensor:
    """Move each point away from its neighbours in U, by ever shorter steps on a soft minimum."""
    closest = torch.cdist(points, U).topk(min(len(U), 16 + 4 * U.shape[1]), largest=False)
    neighbours, deepest = U[closest.indices], closest.values[:, :1]
    best, step = points, (deepest / 4).clamp_min(1e-12)
    for _ in range(40):
        away = points.unsqueeze(1) - neighbours
        distances = away.norm(dim=-1).clamp_min(1e-12)
        depth = distances.amin(-1, keepdim=True)
        best = torch.where(depth > deepest, points, best)
        deepest = depth.maximum(deepest)
        closeness = (-2 * distances / step).softmax(-1)
        push = (closeness / distances).unsqueeze(1) @ away
        moved = (points + step * push[:, 0]).clamp_min(0).minimum(top)
        if not domain.fills_box:
            valid = domain.snap(domain.from_unit(moved))
            moved = torch.where(domain.contains(valid)[:, None], domain.to_unit(valid), points)
        points, step = moved, step * 0.9
    return best
