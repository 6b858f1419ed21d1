"""A campaign's settings. Each field is a keyword of its class, and an entry of its file."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from gp_acq._checks import as_count, as_number, check_choice
from gp_acq._files import Record
from gp_acq._random import resolve_seed
from gp_acq.acquisition.cost import CostLike, stated_cost
from gp_acq.campaign.keeping.ledger import Rules
from gp_acq.campaign.steering.encoding import encode
from gp_acq.campaign.steering.recipe import Recipe, StatedNoise, TimedNoise
from gp_acq.domains import Domain, as_domain
from gp_acq.domains.measure import given_measure
from gp_acq.optim.allocate import allocate
from gp_acq.optim.criteria import ON_A_GRID
from gp_acq.optim.options import OF_HSGP, Options
from gp_acq.optim.suggest import suggest
from gp_acq.reading.limits import checked_limits


@dataclass(frozen=True, kw_only=True)
class Settings(ABC):
    """Those that both kinds of campaign have. The classes' docstrings say what they mean.

    A field that is added needs a default, which older files then take.

    Attributes:
        measure: As it was given. `as_measure` matches it to the domain.
        options: Any further keywords, for the function that places the runs.
    """

    kind: ClassVar[str]
    known_options: ClassVar[frozenset[str]]

    domain: Domain
    seed: int
    n_init: int
    measure: Domain | None = None
    kernel: Kernel | None = None
    refit_every: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """From a user's keywords, which are checked."""
        own = {name: value for name, value in keywords.items() if name in cls._own_names()}
        options = {name: value for name, value in keywords.items() if name not in own}
        if unknown := sorted(options.keys() - cls.known_options):
            raise TypeError(f"{cls.kind}() got an unexpected keyword argument {unknown[0]!r}")
        own["domain"] = domain = as_domain(own["domain"])
        own["seed"] = resolve_seed(own.get("seed"))
        if own.get("n_init") is None:
            own["n_init"] = 2 * domain.dim + 6
        return cls(**own, options=options)._checked()

    @classmethod
    def completed(cls, stored: Record) -> Record:
        """What a file holds, with the defaults of any fields that were added since."""
        defaults = {each.name: each.default for each in fields(cls) if each.default is not MISSING}
        return defaults | stored

    def stored(self) -> Record:
        """As JSON data."""
        keywords = {"kind": self.kind} | self.keywords()
        return {name: encode(value) for name, value in keywords.items()}

    def keywords(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return {name: getattr(self, name) for name in self._own_names()} | dict(self.options)

    @property
    @abstractmethod
    def recipe(self) -> Recipe:
        """What they mean for the fit."""

    @property
    @abstractmethod
    def rules(self) -> Rules:
        """What they mean for the results."""

    @property
    def repeats(self) -> bool:
        """Whether a point may be run again."""
        return False

    def _checked(self) -> Self:
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(f"kernel must be a GPyTorch kernel, not {self.kernel!r}.")
        return replace(
            self,
            measure=None if self.measure is None else given_measure(self.measure, self.domain),
            n_init=as_count(self.n_init, "n_init", minimum=0),
            refit_every=as_count(self.refit_every, "refit_every"),
        )

    @classmethod
    def _own_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name != "options"]


def _keywords_of(function: Callable[..., object]) -> frozenset[str]:
    parameters = inspect.signature(function).parameters.values()
    return frozenset(each.name for each in parameters if each.kind == each.KEYWORD_ONLY)


@dataclass(frozen=True, kw_only=True)
class SequentialSettings(Settings):
    """Those of a `Campaign`."""

    kind = "Campaign"
    known_options = _keywords_of(suggest) | frozenset(Options.__annotations__)

    criterion: str | Callable[[Model], AcquisitionFunction] = "imse"
    structure: str | None = "auto"
    noise: float | str | None = None
    partial: bool = False
    components: int | str | None = "auto"

    @property
    def recipe(self) -> Recipe:
        return Recipe(
            self.domain,
            self.kernel,
            StatedNoise(self.noise),
            structure=self.structure if self._allows_structure() else None,
            components=self.components if self._allows_components() else None,
            partial=self.partial,
        )

    @property
    def rules(self) -> Rules:
        return Rules(
            self.partial,
            noise_is_set=self.noise is not None,
            noiseless=self.noise == 0,
            clocked=self.domain.fidelity is not None and self.cost is None,
        )

    @property
    def cost(self) -> CostLike:
        """What the user has said that runs cost."""
        given = self.options.get("cost")
        return stated_cost(self.domain) if given is None else given

    @property
    def repeats(self) -> bool:
        can_repeat = not callable(self.criterion) and self.criterion not in ON_A_GRID
        return bool(self.options.get("repeat", can_repeat and self.noise == "varying"))

    def _allows_structure(self) -> bool:
        """Closed forms need a stationary kernel, and a user's criterion expects the plain model."""
        closed_form = self.options.get("integrator") in ("exact", "hsgp")
        of_hsgp = any(self.options.get(name) is not None for name in OF_HSGP)
        return not (closed_form or of_hsgp or self.kernel is not None or callable(self.criterion))

    def _allows_components(self) -> bool:
        """Whatever speaks of single outputs needs a GP for each."""
        by_output = "posterior_transform" in self.options or "threshold" in self.options
        users_own = callable(self.criterion) or callable(self.options.get("importance"))
        return not (by_output or users_own)

    def _checked(self) -> Self:
        noise = self.noise
        if isinstance(noise, str):
            check_choice(noise, "noise, if it is no number,", ("varying",))
        elif noise is not None:
            noise = as_number(noise, "noise")
        check_choice(self.structure, "structure", ("auto", None))
        if self.components not in ("auto", None):
            as_count(self.components, "components, if not 'auto' or None,")
        options = dict(self.options)
        if isinstance(options.get("threshold"), Mapping):
            options["threshold"] = checked_limits(options["threshold"])
        return replace(super()._checked(), noise=noise, partial=bool(self.partial), options=options)


@dataclass(frozen=True, kw_only=True)
class PrecisionSettings(Settings):
    """Those of a `PrecisionCampaign`."""

    kind = "PrecisionCampaign"
    known_options = _keywords_of(allocate)

    budget: float
    unit_noise: float
    information: Callable[..., Tensor] | None = None
    init_time: float | None = None
    min_time: float | None = None
    n_candidates: int = 256

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.domain, self.kernel, TimedNoise(self.unit_noise, self.information))

    @property
    def rules(self) -> Rules:
        return Rules(timed=True)

    def _checked(self) -> Self:
        if self.domain.fidelity is not None:
            raise ValueError(
                "A PrecisionCampaign is for runs that differ only in their noise. For the levels "
                "of a Fidelity, use a Campaign and its run(budget=...)."
            )
        return replace(
            super()._checked(),
            budget=as_number(self.budget, "budget", positive=True),
            unit_noise=as_number(self.unit_noise, "unit_noise", positive=True),
            init_time=_any_time(self.init_time, "init_time"),
            min_time=_any_time(self.min_time, "min_time"),
            n_candidates=as_count(self.n_candidates, "n_candidates"),
        )


def _any_time(time: float | None, name: str) -> float | None:
    return None if time is None else as_number(time, name, positive=True)
