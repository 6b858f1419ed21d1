"""What an emulator has learned, in plain words."""

import math
from itertools import combinations
from statistics import median

import torch
from torch import Tensor

from gp_acq._random import generator, sobol
from gp_acq._threads import threads_for
from gp_acq._torch import constant
from gp_acq.domains import Domain
from gp_acq.emulator.calibration import Calibration
from gp_acq.emulator.curves import Basis
from gp_acq.emulator.fit import Fit
from gp_acq.emulator.process import Process
from gp_acq.emulator.sensitivity import independent_points
from gp_acq.models.parts import Gaps

_POINTS = 4096
_SHOWN = 0.01  # Effects with less of the variance than this go unmentioned.
_MOST_PAIRED = 6  # Pairs are sought among so many of the inputs that matter most.
_MOST_OUTPUTS = 8
_HELPFUL = 0.5  # A level with less correlation explains under a quarter of the variance.


@constant()
def describe(fit: Fit, errors: list[float], measure: Domain, failed: int, patterned: bool) -> str:
    """A few lines for each output. So many more runs have `failed`, perhaps in a pattern."""
    (n, d), m = fit.data.X.shape, len(errors)
    names, outputs = list(fit.data.names.of_inputs(fit.data.domain)), fit.data.names.of_outputs(m)
    sizes = _counted(m, "output"), _counted(n, "run"), _counted(d, "input")
    lines = ["An emulator of {} from {} of {}.".format(*sizes) + _failures(failed, patterned)]
    if fit.data.basis is not None:
        agreement = _agreement(fit.processes[0], measure)
        return "\n  ".join(lines + _curve_facts(fit.data.basis, errors) + agreement)
    for j, error in enumerate(errors[:_MOST_OUTPUTS]):
        if m > 1:
            lines.append(f"{outputs[j]}:")
        with threads_for(n):
            lines += [f"  {fact}" for fact in _facts(fit, j, error, names, measure)]
    if m > _MOST_OUTPUTS:
        lines.append(f"And {m - _MOST_OUTPUTS} more outputs.")
    return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _percent(share: float) -> str:
    """To two digits, and without an exponent unless it is tiny."""
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


def _failures(count: int, patterned: bool) -> str:
    said = f" Another {_counted(count, 'run')} failed." if count else ""
    if patterned:
        said += " Runs fail in one part of the domain, and there it extrapolates."
    return said


def _curve_facts(basis: Basis, errors: list[float]) -> list[str]:
    k = len(basis.vectors)
    if basis.anchored:
        carriers = f"the GPs of {k} of them predict all"
    else:
        carriers = f"{_counted(k, 'principal component')} can carry them"
    return [
        f"Its outputs are correlated, and {carriers}.",
        f"Its error at new runs is about {_percent(median(errors))} of an output's standard "
        f"deviation, and {_percent(max(errors))} at worst.",
    ]


def _facts(fit: Fit, j: int, error: float, names: list[str], measure: Domain) -> list[str]:
    data, process = fit.data, fit.processes[j]
    if not data.varies[j]:
        return ["It is constant."]
    spread = float(data.spread[j])
    facts = [
        f"Its error at new runs, with any noise, is about {error * spread:.2g}: "
        f"{_percent(error)} of the output's standard deviation."
    ]
    A, B = _two_samples(measure, data.X)

    def swapped(*inputs: int) -> Tensor:
        X = A.clone()
        X[:, inputs] = B[:, inputs]
        return fit.medians(X, [j])[:, 0]

    def joint_effect(a: int, b: int) -> Tensor:
        return (swapped(a, b) - singles[a] - singles[b] + base).square().mean() / 4

    base, singles = swapped(), [swapped(i) for i in range(len(names))]
    variance = base.var() + torch.finfo(base.dtype).tiny  # A plateau may fill all of the measure.
    shares = [float((single - base).square().mean() / 2 / variance) for single in singles]
    order = sorted((i for i, s in enumerate(shares) if s >= _SHOWN), key=lambda i: -shares[i])
    if order:
        listed = ", ".join(f"{names[i]} ({min(shares[i], 1):.0%})" for i in order)
        basis = "interactions included" if measure.independent else "if they were independent"
        facts.append(f"Each input's share of the variance, {basis}: {listed}.")
    if rest := [names[i] for i in measure.varying if i not in order]:
        facts.append(f"Inputs with less than {_SHOWN:.0%}: {', '.join(rest)}.")
    pairs = [
        f"{names[a]} with {names[b]}"
        for a, b in combinations(order[:_MOST_PAIRED], 2)
        if joint_effect(a, b) >= _SHOWN * variance
    ]
    if len(order) > 1:
        facts.append(f"Acting together: {'; '.join(pairs)}." if pairs else "Their effects add up.")
    facts += _structure(process, {i: names[i] for i in order})
    return facts + _agreement(process, measure) + _noise(process, fit.calibrations[j])


def _two_samples(measure: Domain, like: Tensor) -> tuple[Tensor, Tensor]:
    """Independent of each other. Where it can be, the pair is as even as Sobol points."""
    if measure.independent:
        P, Q = sobol(_POINTS, 2 * measure.dim, 0, like).split(measure.dim, 1)
        return independent_points(measure, P), independent_points(measure, Q)
    A, B = (measure.sample(_POINTS, seed).to(like) for seed in (0, 1))
    return A, B[torch.randperm(_POINTS, generator=generator(0), device="cpu")]


def _structure(process: Process, names: dict[int, str]) -> list[str]:
    structure, levels = process.fitted.structure, process.data.domain.fidelity
    placed = structure.placed(process.data.frame)
    if levels is not None and structure.find(Gaps):  # The other parts do not see that column.
        names = {i - (i > levels.column): name for i, name in names.items() if i != levels.column}
    sentences = (part.sentence(frame, names) for part, frame in placed)
    return list(dict.fromkeys(filter(None, sentences)))


def _agreement(process: Process, measure: Domain) -> list[str]:
    """How each cheaper level's predictions compare with the last one's."""
    runs, levels = process.data.output.X, process.data.domain.fidelity
    if levels is None:
        return []
    others = levels.removed(measure.sample(512, seed=0).to(runs))
    counts = levels.of(runs).bincount().tolist()
    last, name = process.median(levels.inserted(others, levels.last)), levels.labels[-1]
    facts = [f"It emulates the level {name!r}, which has {_counted(counts[-1], 'run')}."]
    for level, count in enumerate(counts[:-1]):
        said = f"The level {levels.labels[level]!r} has {_counted(count, 'run')}"
        own = process.median(levels.inserted(others, level))
        correlation = float(torch.stack([own, last]).corrcoef()[0, 1].nan_to_num())
        if count < 2:
            facts.append(f"{said}, too few to compare.")
        elif abs(correlation) < _HELPFUL:
            facts.append(f"{said}, and is of little help: its correlation is {correlation:.2f}.")
        else:
            gap = f"{(own - last).square().mean().sqrt():.2g}"
            likeness = f"Its correlation with {name!r} is {correlation:.3f}"
            facts.append(f"{said}. {likeness}, and its results are typically off by {gap}.")
    return facts


def _noise(process: Process, calibration: Calibration) -> list[str]:
    if process.fitted.shape is not None:
        return ["Its noise varies with the inputs."]
    if calibration.deterministic:
        return ["A repeat gave the same result, so it is taken to have no noise."]
    if not calibration.doubts_noise(process.fitted, process.data):
        return []
    slopes = process.data.std * process.readout.slope(process.results)
    plausible = math.sqrt(calibration.least_noise * float(slopes.square().mean()))
    return [
        f"Its noise is in doubt, so the error bars allow for one of about {plausible:.2g}. Repeat "
        "a few runs to settle that, or pass noise=0 if there is none."
    ]
