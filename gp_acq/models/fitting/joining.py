"""From a fit to one level of a simulator to a fit to all of its levels."""

import math
from dataclasses import replace

import numpy as np

from gp_acq.models.fitting.evidence import refitted
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.parts import Gaps

_SPARE_RUNS = 4
_LEADING, _MINOR = -3.0, -12.0  # The log shares at which the two parts of a gap start.


def anchors(data: Observations) -> list[int]:
    """The levels whose own structure is worth learning.

    They are the one with the most runs, and the last once it has more runs than columns.
    """
    counts, last = data.levels.bincount().tolist(), int(data.levels.max())
    found = {counts.index(max(counts))}
    if counts[last] >= data.frame.width + _SPARE_RUNS:
        found.add(last)
    return [level for level in sorted(found) if _spread(data, level) > data.rounding]


def apart(fitted: Fitted | None, level: int) -> Fitted | None:
    """What an earlier fit to all levels says of one alone, if that was its anchor."""
    gaps = None if fitted is None else fitted.structure.find(Gaps)
    if fitted is None or gaps is None or gaps.anchor != level:
        return None
    return replace(fitted, structure=fitted.structure.without(gaps), own=None, shape=None)


def joined(alone: Fitted, anchor: int, data: Observations) -> list[Fitted]:
    """Two fits. In one the gaps start like the anchor, as categories are, and in one unlike it."""
    fits = []
    for like, own in (_LEADING, _MINOR), (_MINOR, _LEADING):
        gaps = Gaps.between(_links(alone, anchor, data, like, own), anchor, data.frame)
        structure = Structure(alone.structure.nu, (gaps, *alone.structure.parts)).renewed(data)
        # What was taken for noise may be the roughness of a cheap level alone.
        start = replace(alone, structure=structure, noise=(alone.noise[0] / 100,))
        fits.append(refitted(start, data, revive=True))
    return fits


def _links(alone: Fitted, anchor: int, data: Observations, like: float, own: float) -> np.ndarray:
    """Starts that follow the spreads of the levels' results, which may be in other units."""
    assert data.frame.fidelity is not None
    variance, by_level = alone.scale(data), []
    for level in range(data.frame.fidelity[1]):
        spread = _spread(data, level)
        by_level.append(spread if spread > data.rounding else 1.0)
    roughness = math.log(max(float(alone.run_noise(data)[0]) / variance, 1e-12))

    links = []
    for lower in range(len(by_level) - 1):
        source, target = (lower, lower + 1) if lower >= anchor else (lower + 1, lower)
        multiple = by_level[target] / by_level[source]
        like_size = 2 * math.log(by_level[target] / by_level[anchor])
        own_size = math.log(by_level[target] ** 2 / variance)
        links.append([math.asinh(multiple), like + like_size, own + own_size, roughness])
    return np.array(links)


def _spread(data: Observations, level: int) -> float:
    results = data.y[data.levels == level]
    return float(results.std()) if len(results) > 1 else 0.0
