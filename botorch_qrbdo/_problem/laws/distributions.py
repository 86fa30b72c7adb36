"""Probability laws, stated by their moments and evaluated at standard normal scores.

A law is checked when a `Problem` receives it, so that the error can name the variable.
"""

import math
import numbers
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, wraps
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from botorch_qrbdo._base.arguments import NotReal, as_double, finite, n_values, ordered, positive
from botorch_qrbdo._problem.laws.foreign import LAW_ERRORS, GivenLaw, mended
from botorch_qrbdo._problem.laws.inversion import levels_to, saturation_message
from botorch_qrbdo._problem.laws.scores import FARTHEST, SMALLEST_TAIL, normal_cdf, scores_from_tails

# A truncation that keeps less than this probability uses its law so far out that a tail of 1e-15 matters.
_THIN_SLICE = 1e-3
# Floats from this size on are not taken for counts: their unit makes them whole, as with a modulus in pascals.
_LARGEST_COUNT = 1e6
# The fewest measured values that make a law, and that the slope of a tail is fitted to.
_FEWEST_MEASURED = 8
# With more data, each tail's slope is fitted to one part in this many: the outer fifth of the values.
_END_PART = 5
_BEYOND = np.linspace(0.05, 40, 800)  # normal scores past the data at which a tail is tabulated; float64 ends at 38
# Newton steps for a Weibull shape. The number is fixed, so that the shape is a smooth function of the cov.
_NEWTON_STEPS = 8
_Law = TypeVar("_Law", bound=type[Any])
_ONE_EACH = (
    "an input is one number, so give each its own name and law, as in "
    "{f'load {i}': Normal(mean=mean, std=1) for i, mean in enumerate(means)}, and join them with correlation="
)
_INVALID = "the law must have valid parameters and a positive std; for a constant, give the number"
IF_CASES = (
    "For cases that must all be safe, loop over them in the simulator and return a field, Constraint(entries=[...]). "
    "For a range, write Uniform(lower=, upper=); for values that occur at random, "
    "scipy.stats.rv_discrete(values=(values, chances)); and for several constants, give each its own name."
)


def _written(value: Any) -> str:
    """A parameter in the shorter of its two exact forms, as 2.1e+11 or 0.1234567."""
    return f"{value:g}" if isinstance(value, float) and float(f"{value:g}") == value else str(value)


def _by_keyword(law: _Law) -> _Law:
    """Make a law given positional arguments say which keywords to write: libraries differ on what they mean."""
    initialize = law.__init__

    @wraps(initialize)
    def checked(self: Any, *positional: Any, **keywords: Any) -> None:
        if positional:
            name = type(self).__name__
            keys = ("lower", "upper") if name == "Uniform" else ("mean", "std")
            example = ", ".join(f"{key}={value!r}" for key, value in zip(keys, (*positional, ...), strict=False))
            raise TypeError(f"{name} takes keywords: write {name}({example.replace('Ellipsis', '...')}), or give cov=")
        initialize(self, **keywords)

    law.__init__ = checked
    return law


class Distribution(ABC):
    """A marginal law. As a design variable's scatter, it takes its mean from the design."""

    @abstractmethod
    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        """Values at standard normal `scores`; a scatter's `mean` broadcasts against them."""

    @abstractmethod
    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        """The inverse of `values_at`."""

    @abstractmethod
    def check(self, means: tuple[float, float] | None) -> None:
        """Refuse bad parameters. `means` is the design's range for a scatter, else `None`."""

    @property
    def measured(self) -> Tensor | None:
        """The `n` measured values that the law rests on, if any."""
        return None

    @property
    def n_measured(self) -> int | None:
        """The number of measured values that the law rests on, if any."""
        return None if self.measured is None else len(self.measured)

    def unrounded(self) -> "Distribution":
        """The law before any rounding to whole numbers, which is the form that a stored study recognizes."""
        return self

    def is_affine(self, means: tuple[float, float]) -> bool:
        """Whether, at a fixed score, the value is an affine function of the mean."""
        return False


@_by_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class _ByMoments(Distribution):
    mean: float | None = None
    std: float | None = None
    cov: float | None = None
    unit: str | None = None

    _positive: ClassVar[bool] = False

    def __repr__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in fields(self) if field.name != "unit")
        return f"{type(self).__name__}({', '.join(f'{k}={_written(v)}' for k, v in given if v is not None)})"

    def _moments(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        if mean is None:
            mean = like.new_tensor(float(self.mean or 0))
        std = mean.abs() * float(self.cov) if self.cov else mean.new_tensor(float(self.std or 0))
        return mean, std

    def check(self, means: tuple[float, float] | None) -> None:
        for field in fields(self):
            if (size := n_values(getattr(self, field.name))) > 1:
                raise ValueError(f"{field.name}= has {size} values, but {_ONE_EACH}")
        if (self.std is None) == (self.cov is None):
            raise ValueError(f"{self!r} needs exactly one of std= and cov=")
        positive(*(("std", self.std) if self.cov is None else ("cov", self.cov)))
        if means is not None and self.mean is not None:
            raise ValueError(f"the design value is the mean of its scatter; leave mean= out of {self!r}")
        if means is None and self.mean is None:
            raise ValueError(f"{self!r} needs {'a positive ' if self._positive else ''}mean=")
        lowest = finite("mean", self.mean) if means is None else means[0]
        if self._positive and lowest <= 0:
            raise ValueError(f"a {type(self).__name__} law needs a positive mean, got {lowest:g}")
        if means is None and self.cov is not None and lowest == 0:
            raise ValueError("cov= gives no scatter around a mean of zero; use std=")

    def is_affine(self, means: tuple[float, float]) -> bool:
        return not self._positive if self.cov is None else means[0] * means[1] >= 0


class Normal(_ByMoments):
    """The normal law, from `mean=` with `std=` or `cov=` (std over the absolute mean).

    Every law takes `unit=`, a label for tables and plots.
    """

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        mean, std = self._moments(scores, mean)
        return mean + std * scores

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        mean, std = self._moments(values, mean)
        return (values - mean) / std.clamp_min(SMALLEST_TAIL)


class LogNormal(_ByMoments):
    """The lognormal law, from the variable's own positive `mean=` with `std=` or `cov=`."""

    _positive = True

    def _parameters(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        mean, std = self._moments(like, mean)
        log_variance = torch.log1p((std / mean) ** 2)
        return mean.log() - log_variance / 2, log_variance.sqrt()

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        location, scale = self._parameters(scores, mean)
        return torch.exp(location + scale * scores)

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        location, scale = self._parameters(values, mean)
        return (values.clamp_min(SMALLEST_TAIL).log() - location) / scale


@_by_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Gumbel(_ByMoments):
    """The Gumbel law of maxima, or with `minima=True` of minima, from `mean=` with `std=` or `cov=`."""

    minima: bool | None = None

    def _parameters(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor, int]:
        mean, std = self._moments(like, mean)
        side = -1 if self.minima else 1
        scale = side * std * math.sqrt(6) / math.pi
        return mean - np.euler_gamma * scale, scale, side

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        mode, scale, side = self._parameters(scores, mean)
        return mode - scale * torch.log(-log_ndtr(side * scores))

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        mode, scale, side = self._parameters(values, mean)
        log_cdf = -torch.exp(((mode - values) / scale).clamp_max(50))
        return side * scores_from_tails(log_cdf.exp(), -log_cdf.expm1())


def _inverse_shape(cov: Tensor) -> Tensor:
    """One over the Weibull shape. Newton's method in torch keeps it differentiable."""
    target = torch.log1p(cov**2)
    inverse = target.sqrt()
    for _ in range(_NEWTON_STEPS):
        gap = torch.lgamma(1 + 2 * inverse) - 2 * torch.lgamma(1 + inverse) - target
        inverse = inverse - gap / (2 * (torch.digamma(1 + 2 * inverse) - torch.digamma(1 + inverse)))
    return inverse


@cache
def _fixed_inverse_shape(cov: float) -> float:
    return float(_inverse_shape(as_double(cov)))


class Weibull(_ByMoments):
    """The two-parameter Weibull law, from a positive `mean=` with `std=` or `cov=`."""

    _positive = True

    def _parameters(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        mean, std = self._moments(like, mean)
        fixed = self.cov or (self.mean and float(self.std or 0) / float(self.mean))
        inverse_shape = mean.new_tensor(_fixed_inverse_shape(float(fixed))) if fixed else _inverse_shape(std / mean)
        return mean / torch.lgamma(1 + inverse_shape).exp(), inverse_shape

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        scale, inverse_shape = self._parameters(scores, mean)
        return scale * (-log_ndtr(-scores)) ** inverse_shape

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        scale, inverse_shape = self._parameters(values, mean)
        log_survival = -((values.clamp_min(SMALLEST_TAIL) / scale) ** (1 / inverse_shape))
        return scores_from_tails(-log_survival.expm1(), log_survival.exp())


@_by_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Uniform(_ByMoments):
    """The uniform law, from `lower=` and `upper=`, or from `mean=` with `std=` or `cov=`."""

    lower: float | None = None
    upper: float | None = None

    def _ends(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.lower is not None and self.upper is not None:
            return like.new_tensor(float(self.lower)), like.new_tensor(float(self.upper))
        mean, std = self._moments(like, mean)
        return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        lower, upper = self._ends(scores, mean)
        return torch.lerp(lower, upper, normal_cdf(scores))

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        lower, upper = self._ends(values, mean)
        width = (upper - lower).clamp_min(SMALLEST_TAIL)
        return scores_from_tails((values - lower) / width, (upper - values) / width)

    def check(self, means: tuple[float, float] | None) -> None:
        if (size := max(n_values(self.lower), n_values(self.upper))) > 1:
            raise ValueError(f"its ends have {size} values, but {_ONE_EACH}")
        if self.lower is None and self.upper is None:
            super().check(means)
        elif means is not None:
            raise ValueError("a uniform scatter is centred on the design value; give std= or cov=")
        elif any(moment is not None for moment in (self.mean, self.std, self.cov)):
            raise ValueError(f"{self!r} takes either lower= and upper=, or its moments")
        else:
            ordered(finite("lower", self.lower), finite("upper", self.upper))


@dataclass(frozen=True, repr=False)
class Truncated(Distribution):
    """A law cut off at `lower` or `upper`, and scaled back to a total probability of one.

    Args:
        law: The law before truncation, whose moments these are. It may be from SciPy or torch.
        lower: The smallest value, in physical units. For a scatter, it does not move with the design.
        upper: The largest value.
    """

    law: Any
    lower: float | None = None
    upper: float | None = None

    def __repr__(self) -> str:
        return f"Truncated({as_distribution(self.law)!r}, lower={_written(self.lower)}, upper={_written(self.upper)})"

    @cached_property
    def _parent(self) -> Distribution:
        law = as_distribution(self.law)
        if isinstance(law, _Foreign) and law.mend and self._masses_of(law, as_double(0.0), None)[1] < _THIN_SLICE:
            return replace(law, far_out=True)
        return law

    @property
    def measured(self) -> Tensor | None:
        return as_distribution(self.law).measured

    def unrounded(self) -> Distribution:
        return replace(self, law=as_distribution(self.law).unrounded())

    def _masses(self, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The parent law's probability below, between and above the cuts."""
        return self._masses_of(self._parent, like, mean)

    def _masses_of(self, law: Distribution, like: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        # Just below the cut, so that a value with a probability of its own stays.
        lower = None if self.lower is None else math.nextafter(self.lower, -math.inf)
        low, high = (
            like.new_tensor(open_end) if cut is None else law.scores_of(like.new_tensor(float(cut)), mean)
            for cut, open_end in ((lower, -math.inf), (self.upper, math.inf))
        )
        below, above = normal_cdf(low), normal_cdf(-high)
        return below, torch.where(low > 0, normal_cdf(-low) - above, normal_cdf(high) - below), above

    def _parent_scores(self, scores: Tensor, mean: Tensor | None) -> Tensor:
        below, kept, above = self._masses(scores, mean)
        return scores_from_tails(below + kept * normal_cdf(scores), above + kept * normal_cdf(-scores))

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        return self._parent.values_at(self._parent_scores(scores, mean), mean).clamp(*ordered(self.lower, self.upper))

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        below, kept, above = self._masses(values, mean)
        parent = self._parent.scores_of(values, mean)
        return scores_from_tails((normal_cdf(parent) - below) / kept, (normal_cdf(-parent) - above) / kept)

    def check(self, means: tuple[float, float] | None) -> None:
        as_distribution(self.law).check(means)
        lower, upper = ordered(self.lower, self.upper)
        if math.isinf(lower) and math.isinf(upper):
            raise ValueError("Truncated needs a finite lower= or upper=")
        if means is not None and (means[0] < lower or means[1] > upper):
            raise ValueError(f"the design range {list(means)} reaches outside the cuts of {self!r}")
        if self._masses(as_double(0.0), None if means is None else as_double(means))[1].min() < 1e-12:
            raise ValueError(f"{self!r} keeps none of the law's probability")


@dataclass(frozen=True, repr=False, eq=False)
class _Measured(Distribution):
    """Measured values, joined by straight lines on normal probability paper and continued beyond both ends.

    Attributes:
        whole: Whether the values are counts, so that interpolated and extrapolated values are rounded.
    """

    data: Tensor
    whole: bool = False

    def __repr__(self) -> str:
        return f"measured({len(self.data)} values, {self.data.min():.6g} to {self.data.max():.6g})"

    @property
    def measured(self) -> Tensor:
        return self.data

    def unrounded(self) -> Distribution:
        return replace(self, whole=False)

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of the quantile curve: normal scores, and the values at those scores."""
        values, n = self.data.sort().values.numpy(), len(self.data)
        scores = ndtri((torch.arange(n).double() + 0.625) / (n + 0.25)).numpy()  # Blom's positions
        end = max(n // _END_PART, _FEWEST_MEASURED)

        def rise(at: np.ndarray, heights: np.ndarray) -> np.ndarray:
            return np.polyfit(at, heights, 1)[0].clip(0) * _BEYOND

        up = values[-1] + rise(scores[-end:], values[-end:])
        if values[0] > 0:  # positive data stay positive
            down = values[0] * np.exp(-rise(scores[:end], np.log(values[:end])))
        else:  # and data that begin at zero stay there
            down = values[0] - rise(scores[:end], values[:end]) * (values[0] != 0)
        all_scores = np.concatenate([scores[0] - _BEYOND[::-1], scores, scores[-1] + _BEYOND])
        return all_scores, np.concatenate([down[::-1], values, up])

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        values = as_double(np.interp(scores.cpu().numpy(), *self._curve)).to(scores)
        return (values + 0.5).floor().clamp_min(self._least_count) if self.whole else values

    @cached_property
    def _least_count(self) -> float:
        return 1.0 if self.data.min() > 0 else -math.inf

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        if self.whole:  # as for any discrete law, the chance of that count or fewer
            values = (values.floor() + 0.5).where(values >= self._least_count, -math.inf)
        return as_double(np.interp(values.cpu().numpy(), *self._curve[::-1])).to(values)

    def check(self, means: tuple[float, float] | None) -> None:
        if means is not None:
            raise TypeError("scatter must be a law of this package, whose mean can follow the design")
        expected = f"expected a law, a number, or at least {_FEWEST_MEASURED} finite measured values in one column"
        if self.data.ndim != 1:
            raise ValueError(f"{expected}, got shape {tuple(self.data.shape)}; give each column its own name")
        if len(self.data) < _FEWEST_MEASURED:
            raise ValueError(f"{expected}, got {self.data.tolist()}. {IF_CASES}")
        if gaps := int((~self.data.isfinite()).sum()):
            raise ValueError(f"{expected}, but {gaps} are NaN or infinite; leave them out")
        if self.data.min() == self.data.max():
            raise ValueError("the measured values are all the same; give that number for a constant")


@dataclass(frozen=True, repr=False)
class _Foreign(Distribution):
    """A frozen SciPy law, or a torch law that has `icdf`.

    Attributes:
        mend: Whether quantiles that are slow or saturate are replaced.
        far_out: Whether the law is truncated to a far tail.
    """

    law: Any
    mend: bool = True
    far_out: bool = False

    def __repr__(self) -> str:
        name = getattr(getattr(self.law, "dist", None), "name", type(self.law).__name__)
        low, median, high = GivenLaw(self.law).body
        return f"{name}(median={median:.6g}, 68 % in [{low:.6g}, {high:.6g}])"

    @cached_property
    def source(self) -> GivenLaw:
        """The evaluator of the law's quantiles, mended if `mend` is set."""
        return mended(self.law, far_out=self.far_out) if self.mend else GivenLaw(self.law)

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> Tensor:
        return self.source.values_at(scores)

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> Tensor:
        return self.source.scores_of(values)

    def check(self, means: tuple[float, float] | None) -> None:
        """Refuse invalid central quantiles. The tails may yet be mended, so they are left to `check_tails`."""
        if means is not None:
            raise TypeError("scatter must be a law of this package, whose mean can follow the design")
        given = GivenLaw(self.law)
        with _giving_quantiles(self.law):
            size = given.size
            if size == 1:
                values = given.values_at(as_double([-2.0, -1.0, 0.0, 1.0, 2.0]))
        if size != 1:
            raise ValueError(f"this law has {size} variables, but {_ONE_EACH}")
        if not _is_ordered(values):
            raise ValueError(_INVALID)


def _is_ordered(values: Tensor) -> bool:
    return bool(values.isfinite().all() and (values.diff() >= 0).all())


@contextmanager
def _giving_quantiles(law: Any) -> Iterator[None]:
    try:
        yield
    except LAW_ERRORS as error:
        raise ValueError(
            f"{type(law).__name__} gives no quantiles of one variable ({error!r}); use a frozen SciPy law"
        ) from None


def _foreign_part(law: Distribution, scores: Tensor) -> tuple[GivenLaw | None, np.ndarray]:
    """The other library's law that `law` is or truncates, if any, and `scores` converted to that law's scores."""
    if isinstance(law, Truncated) and _foreign_part(law._parent, scores)[0] is not None:  # noqa: SLF001
        return _foreign_part(law._parent, law._parent_scores(scores, None))  # noqa: SLF001
    return law.source if isinstance(law, _Foreign) else None, scores.detach().numpy()


def check_tails(law: Distribution, radius: float) -> None:
    """Refuse a law whose quantiles are wrong within normal scores of `radius`. This package's own laws always pass."""
    levels = levels_to(radius)
    source, scores = _foreign_part(law, as_double(levels))
    if source is None:
        return
    with _giving_quantiles(source.law):
        values = source.values_at(as_double([-6.0, -2.0, 2.0, 6.0]))
        saturated = source.saturates_at(scores)
    if not _is_ordered(values) or values[0] == values[-1]:
        raise ValueError(_INVALID)
    if saturated.any():
        raise ValueError(saturation_message("its law", levels[saturated][0], radius))


def unexplained_stall(law: Distribution) -> float | None:
    """The score at which the quantiles of a continuous law stop, if it has no CDF to show that it ends there."""
    levels = levels_to(FARTHEST)
    source, scores = _foreign_part(law, as_double(levels))
    if source is None or source.has_cdf:
        return None
    with suppress(*LAW_ERRORS):
        stalled = source.stalls_at(scores)
        if stalled.any() and not stalled[:2].any():  # A discrete law stalls from the start.
            return float(levels[stalled][0])
    return None


def as_given(law: Distribution) -> Distribution:
    """`law` with the values that its own library gives, unmended."""
    if isinstance(law, Truncated):
        return replace(law, law=as_given(as_distribution(law.law)))
    return replace(law, mend=False) if isinstance(law, _Foreign) else law


def as_distribution(law: Any) -> Distribution:
    """`law` as a `Distribution`. SciPy laws, torch laws and measured values are wrapped."""
    if isinstance(law, Distribution):
        return law
    if hasattr(law, "ppf") or hasattr(law, "icdf"):
        return _Foreign(law)
    if hasattr(law, "__len__") and not isinstance(law, str | bytes | Mapping):
        return _from_data(law)
    if hasattr(law, "rvs"):  # SciPy's multivariate laws
        raise TypeError(f"{type(law).__name__} gives no quantiles of one variable; {_ONE_EACH}")
    raise TypeError(f"expected a law such as Normal(mean=, std=), or one from SciPy or torch; got {law!r}")


def _from_data(given: Any) -> _Measured:
    try:
        data = as_double(given).detach().cpu().clone()
    except NotReal:
        raise
    except (TypeError, ValueError):
        if any(isinstance(item, Distribution) or hasattr(item, "cdf") for item in given):
            raise TypeError(f"this is a list of laws, but {_ONE_EACH}") from None
        raise TypeError(f"expected a law, a number or measured values, got {reprlib.repr(given)}. {IF_CASES}") from None
    integers = not given.is_floating_point() if isinstance(given, Tensor) else np.asarray(given).dtype.kind in "biu"
    whole = integers or bool(((data == data.round()) & (data.abs() < _LARGEST_COUNT)).all())
    return _Measured(data[:, 0] if data.shape[1:] == (1,) else data, whole)


def is_constant_input(law: Any) -> bool:
    """Whether an entry of the environment is a single number rather than a law."""
    return isinstance(law, numbers.Real) or (isinstance(law, Tensor | np.ndarray) and law.ndim == 0)
