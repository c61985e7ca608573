"""What a family must say about an observation, given its predictor."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from ...errors import InputError, describe_rows, list_some, require_choice, warn
from ..declaration import Declaration
from ..hyperparameters import POSITIVE, Hyperparameter, Setting, Theta
from ..links import LINKS, Link
from ..priors import Prior
from .tails import UNDERFLOW, log_tail_of_density

FAMILIES: dict[str, type[Family]] = {}
UNIT = (0.0, 1.0)
MISSING_CODE_ADVICE = "If that is a missing-value code, make it NaN."
_NO_LINK: Any = object()
# Other forms of the density, which a subclass that has a density of its own must not inherit.
_FORMS_OF_DENSITY = ("log_unnormalised", "log_normaliser", "log_tail", "tail_derivatives")
# Under this probability, one minus a distribution function has too few digits left.
_LEAST_COMPLEMENT = 1e-5

#: Each observation's gradient in the predictor and a group's other parameters, and its Hessian's lower triangle.
Derivatives = tuple[list[Any], list[list[Any]]]
#: Where a group's search may start: a shift of the intercept, and the family's parameters by name.
GroupStart = tuple[Any, Mapping[str, Any]]


def own_parameter(
    name: str, setting: Setting, default: Prior, guess: float, domain: tuple[float, float] = POSITIVE
) -> Hyperparameter:
    """A family's hyperparameter, as the user set it or with its default prior."""
    return Hyperparameter(f"family.{name}", default if setting is None else setting, guess, domain)


@dataclass(frozen=True)
class Responses:
    """Observed values, each with the known ``size`` that its family uses: trials, exposure or an sd."""

    value: np.ndarray
    size: np.ndarray
    _: KW_ONLY
    #: What multiplies each row's log likelihood; None for ones.
    weight: np.ndarray | None = None
    #: −1 where the true value is at most ``value``, 1 where it is at least that, and else 0; None for zeros.
    censoring: np.ndarray | None = None

    def __getitem__(self, index: Any) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: array[index] for name, array in arrays.items() if array is not None})

    @property
    def totals(self) -> np.ndarray:
        """Each value times its weight."""
        return self.value if self.weight is None else self.value * self.weight

    def reported(self, values: np.ndarray, limits: np.ndarray | None) -> Self:
        """With other true values, as they would be reported between the lower and upper ``limits``."""
        if limits is None:
            return replace(self, value=values)
        censoring = (values >= limits[1]).astype(np.int8) - (values <= limits[0])
        return replace(self, value=np.clip(values, *limits), censoring=censoring)


@dataclass(frozen=True)
class Complaints:
    """Raises errors about the responses in the user's own names and row labels."""

    response: str
    size: str
    labels: np.ndarray | None = None

    def refuse(self, bad: np.ndarray, values: np.ndarray, problem: str, way_out: str = "") -> None:
        if bad.any():
            shown = list_some([f"{value:g}" for value in values[bad][:4]]).replace("'", "")
            raise InputError(f"{problem} in {describe_rows(bad, self.labels)}: {shown}. {way_out}".rstrip())

    def require_counts(self, name: str, values: np.ndarray, way_out: str = "") -> None:
        self.refuse(values < 0, values, f"{name!r} is negative", MISSING_CODE_ADVICE)
        fractional = np.abs(values - np.round(values)) > 1e-6
        self.refuse(fractional, values, f"{name!r} must hold whole counts, but is fractional", way_out)


class Stabiliser(NamedTuple):
    """The Max step's default prior for a parameter that one group says little about.

    It is normal, centred on all groups' pooled value (``guess`` when they say nothing), and as wide as their
    spread, or ``sd`` if that is more. It is divided out again, leaving the data at least ``least_share`` of
    the precision. A likelihood that ``levels_off`` has no moments without a proper prior.
    """

    guess: float
    sd: float
    least_share: float = 0.1
    levels_off: bool = True


class GroupParameter(NamedTuple):
    """An unbounded parameter that stands for a hyperparameter in the Max step, and the map back to that."""

    name: str
    to_value: Callable[[Any], Any]
    stabiliser: Stabiliser | None = None
    #: For a scale parameter: the power of its exponential that has the predictor's unit.
    unit_power: float | None = None


@dataclass(frozen=True, repr=False)
class Family(Declaration):
    """The distribution of an observation, given its predictor.

    A subclass is a frozen dataclass with a ``link`` field. Its methods broadcast ``predictor``
    against ``data``, and read its own hyperparameters from ``theta`` as ``"family.<name>"``.

    The members named ``group_...`` serve the Max step. Their defaults work for any family, and overriding them
    makes it faster or steadier. Overrides are not inherited, since a subclass may have another density.
    """

    name: ClassVar[str] = ""
    links: ClassVar[tuple[str, ...]] = ("identity",)
    # Not annotated, so that each subclass decides where this field comes among its arguments.
    link = _NO_LINK
    #: What maps call the inverse link of the predictor.
    quantity: ClassVar[str] = "response"
    #: The field that gives ``Responses.size``, as a variable's name or a number.
    size_field: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False
    #: The one value that a continuous family gives a probability of its own, if any.
    atom: ClassVar[float | None] = None
    #: Whether the values are block maxima, whose estimates rest on the few largest.
    models_extremes: ClassVar[bool] = False
    #: Whether each row is an observation with a distribution of its own, as the Max step needs.
    has_replicates: ClassVar[bool] = True
    #: For a `quadratic` family: whether it is the observation's logarithm that is normal about the predictor.
    normal_in_logs: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("name"):
            if (earlier := FAMILIES.get(cls.name)) and earlier.__module__ != cls.__module__:
                warn(f"The family {cls.name!r} now means {cls.__name__}, and no longer {earlier.__name__}.")
            FAMILIES[cls.name] = cls
        for member, default in vars(Family).items():
            is_stale = member in _FORMS_OF_DENSITY and "log_kernel" in vars(cls)
            if (is_stale or member.startswith("group_")) and member not in vars(cls):
                setattr(cls, member, default)

    def __post_init__(self) -> None:
        require_choice(f"{type(self).__name__}'s link", self.link_name, self.links)
        size = self.size_source
        if not isinstance(size, str) and not (isinstance(size, Real) and 0 < float(size) < math.inf):
            raise InputError(
                f"{type(self).__name__}'s {self.size_field} must be a variable's name or a positive "
                f"number, not {size!r}."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of the constructor, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def link_name(self) -> str:
        return self.links[0] if self.link is _NO_LINK else str(self.link)

    @property
    def link_function(self) -> Link:
        return LINKS[self.link_name]

    @property
    def size_source(self) -> str | float:
        """The variable, or the number, that gives each observation's size."""
        size = getattr(self, self.size_field) if self.size_field else None
        return 1.0 if size is None else size

    @property
    def quadratic(self) -> bool:
        """Whether the log density is quadratic in the predictor, so that no approximation is needed."""
        return False

    @property
    def log_concave(self) -> bool:
        """Whether the log density is concave in the predictor. If not, inference takes more care."""
        return True

    @property
    def uncensored(self) -> Family:
        """The family of the true values."""
        return self

    def owns(self, name: str) -> bool:
        """Whether the hyperparameter of this name is the family's."""
        return name.startswith("family.")

    @property
    def unshifted_quantity(self) -> str | None:
        """If its `quantity` needs a `predictor_shift`: what maps call the inverse link without that."""
        return None

    def predictor_shift(self, theta: Theta) -> Any:
        """What is added to the predictor before the inverse link, to give its `quantity`."""
        return 0.0

    def check(self, data: Responses, complaints: Complaints) -> None:
        """Refuse finite values that the family cannot produce."""

    def weights(self, data: Responses) -> np.ndarray:
        """Each observation's share in the summaries that scale default priors."""
        return np.ones_like(data.value)

    def rough_predictor(self, data: Responses) -> np.ndarray:
        """A finite predictor that fits each observation about right."""
        return self.link_function.forward(data.value)

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        """The predictor's level, and the size of its plausible variation, for default priors."""
        weights = self.weights(data)
        level = float(np.average(data.value, weights=weights))
        if self.link_name != "identity":
            return float(self.link_function.forward(np.asarray(level))), 1.0
        spread = math.sqrt(np.average((data.value - level) ** 2, weights=weights))
        return level, spread if spread > 1e-13 * abs(level) else abs(level) or 1.0

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        """The family's own hyperparameters, with default priors filled in."""
        return []

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        """The log density, less `log_constant`."""
        raise NotImplementedError

    def log_constant(self, data: Responses) -> np.ndarray | float:
        """The part of the log density that depends on the data alone."""
        return 0.0

    def log_density(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self.log_kernel(predictor, data, theta) + self.log_constant(data)

    def log_unnormalised(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        """`log_kernel`, less `log_normaliser`."""
        return self.log_kernel(predictor, data, theta)

    def log_normaliser(self, data: Responses, theta: Theta) -> np.ndarray | float:
        """Any costly part of `log_kernel` that is free of the predictor, and so is needed only once for each θ."""
        return 0.0

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        """The slope of the log density in the predictor, and its negated second derivative."""
        raise NotImplementedError

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        """The slope, and a precision that is never negative, for the Gaussian approximation."""
        slope, curvature = self.derivatives(predictor, data, theta)
        return slope, curvature if self.log_concave else np.maximum(curvature, -0.01 * curvature)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where each observation's likelihood is highest, and its width there."""
        peak = self.rough_predictor(data)
        precision = np.broadcast_to(self.newton_terms(peak, data, theta)[1], peak.shape)
        width = 1 / np.sqrt(np.maximum(precision, 1e-300))
        return peak, width if self.link_name == "identity" else np.minimum(width, 1.5)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        """The mean and variance of an observation."""
        raise NotImplementedError

    def noise_variance(self, size: np.ndarray, theta: Theta) -> Any:
        """For a `quadratic` family: the variance of its normal errors."""
        return self.moments(size, size, theta)[1]

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        """P(observation ≤ ``data.value``), for any real value."""
        raise NotImplementedError

    def cdf_below(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        """P(observation < ``data.value``). A randomised PIT lies between this and `cdf`."""
        value = np.ceil(data.value) - 1 if self.discrete else data.value
        if self.atom is not None:
            value = np.where(value == self.atom, np.nextafter(self.atom, -np.inf), value)
        return self.cdf(predictor, Responses(value, data.size), theta)

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        """log P(observation ≤ ``data.value``), or if ``upper``, ≥. It holds far out in the tails."""
        with np.errstate(all="ignore"):
            tail = 1 - self.cdf_below(predictor, data, theta) if upper else self.cdf(predictor, data, theta)
            logs = np.array(np.log(tail))
            if (far := tail < (_LEAST_COMPLEMENT if upper or self.discrete else UNDERFLOW)).any():
                predictor, data, theta = self._at(far, predictor, data, theta)
                step = (1e-6 if upper else -1e-6) * np.where(data.value, np.abs(data.value), 1e-3)

                def log_density(value: np.ndarray) -> np.ndarray:
                    return self.log_density(predictor, Responses(value, data.size), theta)

                logs[far] = log_tail_of_density(log_density, data.value, step, self.discrete)
        return logs

    def tail_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool
    ) -> tuple[Any, Any]:
        """As `derivatives`, of `log_tail`: by differences, on the scale of the likelihood's width."""
        step = 0.02 * np.minimum(self.peak(data, theta)[1], np.inf if self.link_name == "identity" else 1.0)
        logs = [self.log_tail(predictor + move * step, data, theta, upper) for move in range(-2, 3)]
        with np.errstate(invalid="ignore"):
            slope = (8 * (logs[3] - logs[1]) - (logs[4] - logs[0])) / (12 * step)
            curvature = (30 * logs[2] - 16 * (logs[1] + logs[3]) + logs[0] + logs[4]) / (12 * step**2)
        if (outside := ~np.isfinite(curvature)).any():
            # Where the tail is beyond the support, the density's own terms lead back inside.
            inward = self.derivatives(predictor, data, theta)
            return np.where(outside, inward[0], slope), np.where(outside, inward[1], curvature)
        return slope, curvature

    def _at(
        self, mask: np.ndarray, predictor: Any, data: Responses, theta: Theta
    ) -> tuple[Any, Responses, Theta]:
        """A method's arguments, broadcast to the shape of ``mask``, at the elements where that holds."""

        def pick(array: Any) -> Any:
            return np.broadcast_to(array, mask.shape)[mask]

        own = {
            name: pick(value) if np.ndim(value) else value for name, value in theta.items() if self.owns(name)
        }
        return pick(predictor), Responses(pick(data.value), pick(data.size)), own

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        """A random observation for each predictor."""
        raise NotImplementedError

    # The Max step. Data are on (groups, replicates), and ``names`` are those of the free `group_parameter`s.

    @property
    def group_counts_events(self) -> bool:
        """Whether the values count events, so that groups with few of them need a default prior."""
        return self.discrete

    @property
    def group_is_least_squares(self) -> bool:
        """Whether a group is a linear regression, whose only other parameter is its log variance, if any."""
        return False

    @property
    def group_check(self) -> Callable[[Responses, Complaints], None] | None:
        """The `check` for any part of the data, or None to save the time where nothing can be refused."""
        return self.check

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        """What stands for the hyperparameter ``family.<field>``."""
        # The likelihood of a count's dispersion levels off towards the Poisson or binomial limit.
        stabiliser = Stabiliser(0.0, 1.5) if self.group_counts_events else None
        if domain == POSITIVE:
            return GroupParameter(f"log_{field}", np.exp, stabiliser)
        if domain == UNIT:
            return GroupParameter(f"logit_{field}", special.expit, stabiliser)
        return GroupParameter(field, np.positive, stabiliser)

    def group_too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray | bool:
        """Which groups have so many equal values that the scale would collapse to zero. Absent ones are NaN."""
        return False

    def group_rough_predictors(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        """Candidates for a predictor that fits each observation about right."""
        link = self.link_function
        if link.name == "identity":
            return [value]
        # Each value is averaged with its group's level, which keeps the predictor of a zero finite.
        pseudocount, size = (0.5, size) if self.discrete else (0.0, np.ones_like(value))
        total_size = size.sum(axis=-1, keepdims=True) + 2 * pseudocount * (link.bounds[1] == 1)
        level = (value.sum(axis=-1, keepdims=True) + pseudocount) / total_size
        return [link.forward(level + 0 * value), link.forward((value / size + level) / 2)]

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        """Candidates from which to search, given the sd of the rough predictor about its regression."""
        choices = [np.log(residual_sd), 0.0, 3.0, -3.0]
        if len(names) > 2:
            return [(0.0, dict.fromkeys(names, choice)) for choice in choices]
        return [(0.0, dict(zip(names, values))) for values in itertools.product(choices, repeat=len(names))]

    def group_log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        """`log_kernel` at any value of the unbounded parameters, which may lie outside their domains."""
        return self.log_kernel(predictor, data, theta)

    def group_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, names: Sequence[str]
    ) -> Derivatives | None:
        """Those of `group_log_kernel`, or None to have them taken numerically."""
        if names:
            return None
        slope, curvature = self.derivatives(predictor, data, theta)
        return [slope], [[-curvature]]

    def group_can_sum(self, offset: np.ndarray) -> bool:
        """Whether an intercept's likelihood depends only on the sums of the values and of size × exp(offset)."""
        return False

    def group_closed_form(
        self, total: Any, size: Any, moments: bool, prior: Prior | None
    ) -> tuple[Any, Any] | None:
        """From those sums, the intercept's mean (or mode) and variance under a ``prior``; None if not known."""
        return None


def as_family(family: Family | str) -> Family:
    """The family itself, or the one of that name with its defaults."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type):
        raise InputError(f"family= needs an instance: write {family.__name__}() with the brackets.")
    name = family.strip().lower() if isinstance(family, str) else family
    require_choice("family", name, FAMILIES)
    return FAMILIES[name]()
