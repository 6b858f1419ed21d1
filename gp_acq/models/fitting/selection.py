"""Choosing a structure. The evidence draws up a shortlist, and predictions decide."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from gp_acq.kernels.interaction import InteractionKernel
from gp_acq.models.fitting.evidence import PART_PRICE, guess, refitted
from gp_acq.models.fitting.joining import anchors, apart, joined
from gp_acq.models.fitting.judging import most_accurate
from gp_acq.models.fitting.observations import Observations
from gp_acq.models.fitting.result import Fitted
from gp_acq.models.fitting.search import extended, likeliest, search
from gp_acq.models.fitting.structure import Structure
from gp_acq.models.fitting.tuning import MOST_TUNED, fit_default_kernel, fit_kernel
from gp_acq.models.parts import Clip, Exact, Lengths, Order

_TO_CHOOSE = 250  # The candidates are compared on this many sites.
_TO_CONVERGE = 750  # The best converges on this many,
_CONVERGING_STEPS = 12  # in at most so many steps.
_LAST_STEPS = 2  # Further runs change it little, so they get a few steps.
_SHORTLIST = 4
_NOTABLE_NUGGET = 1e-5  # Of the results' variance.


def choose_structure(data: Observations, warm: Fitted | None, restarts: int, seed: int) -> Fitted:
    """The structure that predicts best, among the likeliest few and the plain one."""
    if data.output.dY is not None:
        return _with_gradients(data, restarts, seed)
    if data.frame.fidelity is not None:
        return _with_levels(data, warm, restarts, seed)
    return _searched(data, warm, restarts, seed)


def _with_levels(data: Observations, warm: Fitted | None, restarts: int, seed: int) -> Fitted:
    """One level's own structure with gaps to the others, or the plain fit of categories."""
    some, finalists = data.thinned(_TO_CONVERGE), []
    for level in reversed(anchors(data)):
        earlier = apart(warm, level)
        fits = joined(_searched(data.of_level(level), earlier, restarts, seed), level, some)
        if warm is not None and earlier is not None:
            fits.append(refitted(_renewed(warm, data), some))
        finalists += sorted(fits, key=lambda fitted: fitted.cost)
    plain = fit_default_kernel(some, None, restarts, seed)
    best = most_accurate([*finalists, plain], some)
    return best if some is data else refit_structure(best, data)


def _searched(data: Observations, warm: Fitted | None, restarts: int, seed: int) -> Fitted:
    few = data.thinned(_TO_CHOOSE)
    plain = fit_default_kernel(few, None, restarts, seed)
    earlier = _renewed(warm, data) if warm is not None and warm.is_structured else None

    # A plateau can be read in two ways, whose evidence is of different runs.
    clipped = (_with_clip(plain, clip, few) for clip in Clip.found(data))
    starts = [start for start in clipped if start is not None] or [plain]
    finalists = [each for start in reversed(starts) for each in _shortlist(start, earlier, few)]
    best = most_accurate(finalists, few)

    if data.repeats_exactly and best.run_noise(data)[0] > _NOTABLE_NUGGET:
        # That nugget is no noise. It still stays if nothing without it predicts about as well.
        start = next(start for start in starts if _reading(start) == _reading(best))
        exact = _shortlist(_without_noise(start, few), earlier, few)
        best = most_accurate([*exact, best], few)
    if few is data:
        return best

    # An RBF kernel gains most from further runs, and may overtake.
    smooth = [each for each in finalists if _is_smooth(each)]
    return _on_all_runs([best, *smooth[:1], starts[0]], data)


def draft_structure(data: Observations) -> Fitted:
    """One quick descent of a Matérn 5/2 kernel, from the spacing of the runs and some noise."""
    n, d = data.U.shape
    structure = Structure.stationary(2.5, data.frame.log_extent - math.log(n) / d + 0.5)
    return refit_structure(guess(structure, data, nugget=3e-2), data)


def refit_structure(start: Fitted, data: Observations) -> Fitted:
    """The same parts, with their values fitted again from where they are."""
    steps = _LAST_STEPS if len(data.U) > _TO_CONVERGE else None
    return refitted(_renewed(start, data), data.sample(MOST_TUNED), steps=steps)


def _renewed(fitted: Fitted, data: Observations) -> Fitted:
    """An earlier fit as a start for these runs."""
    return replace(fitted, structure=fitted.structure.renewed(data), own=None, shape=None)


def _on_all_runs(rivals: list[Fitted], data: Observations) -> Fitted:
    """The best of fits to a sample of the runs, once they have seen more."""
    more = data.thinned(_TO_CONVERGE)
    distinct = dict.fromkeys(rivals)
    converged = [refitted(each, more, revive=True, steps=_CONVERGING_STEPS) for each in distinct]
    best = most_accurate(converged, more)
    return best if more is data else refit_structure(best, data)


def _without_noise(plain: Fitted, data: Observations) -> Fitted:
    """A Matérn interpolant, which can follow kinks as an RBF one cannot."""
    structure = plain.structure.with_part(Exact(np.zeros(0)), data.frame).with_nu(2.5)
    return refitted(replace(plain, structure=structure), data, revive=True)


def _with_clip(plain: Fitted, clip: Clip, data: Observations) -> Fitted | None:
    """The stationary fit under a clip, unless a sample of the runs has too few off its plateaus."""
    free = clip.view(data)
    if not clip.suffices(free):
        return None
    start = fit_default_kernel(free, None, 0, 0) if clip.censors else plain
    return replace(start, structure=start.structure.with_part(clip, data.frame))


def _reading(fitted: Fitted) -> tuple[bool | None, bool]:
    """How it takes the runs: whether any clip censors, and whether they have no noise."""
    clip = fitted.structure.find(Clip)
    return None if clip is None else clip.censors, fitted.structure.find(Exact) is not None


def _ordered(plain: Fitted, data: Observations) -> list[Fitted]:
    """The stationary fits that read numeric labels as numbers, if there are any."""
    found = []
    for structure in extended(plain, Order, data):
        lengths = Lengths(structure.frames(data.frame)[-1].log_extent - 0.5)
        parts = [part for part in structure.parts if not isinstance(part, Lengths)]
        for nu in math.inf, 2.5:
            start = guess(Structure.ordered(nu, [*parts, lengths]), data, nugget=1e-2)
            found.append(refitted(start, data))
    return found


def _shortlist(plain: Fitted, earlier: Fitted | None, data: Observations) -> list[Fitted]:
    """Search from a plain fit, and list the likeliest few. The plain one comes last.

    They are the likeliest RBF and Matérn fits, and then those that lack a part of each one before.
    A part that has fooled the evidence would otherwise fill the list.
    """
    alike = earlier if earlier is not None and _reading(earlier) == _reading(plain) else None
    found = search(likeliest([refitted(plain, data), *_ordered(plain, data)]), alike, data)
    other_smoothness = [each for each in found if _is_smooth(each) != _is_smooth(found[0])]
    listed = [found[0], *other_smoothness[:1]]
    for fitted in found:
        if len(listed) < _SHORTLIST and not any(_kinds(each) <= _kinds(fitted) for each in listed):
            listed.append(fitted)
    return [*listed, plain]


def _is_smooth(fitted: Fitted) -> bool:
    return fitted.structure.nu == math.inf


def _kinds(fitted: Fitted) -> Counter[str]:
    return Counter(part.name for part in fitted.structure.parts)


def _with_gradients(data: Observations, restarts: int, seed: int) -> Fitted:
    """Of the parts, only the interactions carry gradients. The prior charges for each share."""
    plain, d = fit_default_kernel(data, None, restarts, seed), data.U.shape[1]
    if d == 1:
        return plain
    kernel = InteractionKernel(max(plain.structure.nu, 2.5), ard_num_dims=d)
    rival = fit_kernel(kernel, data, plain, restarts, seed)
    better = rival.cost + PART_PRICE < plain.cost
    return rival.as_structure(data) if better else plain
