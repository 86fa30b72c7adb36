"""Laws whose parameters depend on other inputs, and the order in which to evaluate them."""

import graphlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.stats
import torch
from scipy.special import ndtr
from torch import Tensor

from botorch_qrbdo._checks import as_double, naming
from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.distributions import Distribution
from botorch_qrbdo._problem.foreign import (
    LAW_ERRORS,
    GivenLaw,
    is_scipy_discrete,
    mended,
    seeks_each_quantile,
    tail_of,
    upper_quantiles,
    whole_if_near,
)
from botorch_qrbdo._problem.inversion import (
    STALL,
    TRIAL_SCORES,
    falls_short,
    has_stalled,
    inverted,
    levels_to,
    mended_values,
    saturation_message,
)
from botorch_qrbdo._problem.scores import SMALLEST_COMPLEMENT
from botorch_qrbdo._signatures import NamedCall

_STEP = 1e-6  # of an input's scale, either way, for a derivative
_NORMAL, _LOGNORMAL = type(scipy.stats.norm), type(scipy.stats.lognorm)


@dataclass(frozen=True, repr=False)
class Conditional(Distribution):
    """A law in the environment that depends on other inputs.

    Args:
        function: It takes other inputs by name, as NumPy arrays of one length, and returns a frozen SciPy law with
            arrays for parameters, as `lambda area: scipy.stats.norm(0, 1 / area**0.5)` does. The inputs may be design
            variables, as realised, or any part of the environment. `**inputs` gets all that are not conditional.
        unit: A label for tables and plots.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    unit: str | None = None

    def __repr__(self) -> str:
        return f"Conditional({getattr(self.function, '__name__', type(self.function).__name__)})"

    def values_at(self, scores: Tensor, mean: Tensor | None = None) -> NoReturn:
        raise TypeError("a Conditional has no law by itself; to truncate it, return a truncated law from its function")

    def scores_of(self, values: Tensor, mean: Tensor | None = None) -> NoReturn:
        self.values_at(values)

    def check(self, means: tuple[float, float] | None) -> None:
        if means is not None:
            raise TypeError("a Conditional is no scatter; leave the variable exact, and put it in the environment")
        if not callable(self.function) or hasattr(self.function, "ppf"):
            raise TypeError(f"Conditional takes a function that returns a law, got {self.function!r}")


@dataclass(frozen=True, eq=False)
class Link:
    """A conditional law in its place among the `s` inputs.

    Attributes:
        name: Its input's name.
        column: That input's place.
        position: Its place among the random inputs.
        call: Its function.
        parents: The columns of the inputs that the function takes, by name.
        moving: The columns of those that change with the design.
        ancestors: The columns of all that it depends on, also through other conditional laws.
        mend: Whether quantiles that are slow or saturate are replaced.
        inverts: Whether its quantiles were seen to fall short, so that each is checked against the CDF.
    """

    name: str
    column: int
    position: int
    call: NamedCall
    parents: dict[str, int]
    moving: tuple[int, ...]
    ancestors: frozenset[int]
    mend: bool = True
    inverts: bool = False
    _standard_laws: dict[tuple[Any, ...], GivenLaw] = field(default_factory=dict, repr=False)

    def as_given(self) -> "Link":
        """The link with the values that its law itself gives, unmended."""
        return replace(self, mend=False, inverts=False)

    def fitted_to(self, X: Tensor) -> "Link":
        """The link, set to invert its CDF if its quantiles fall short at any of the inputs `X` (`N x s`)."""
        given, scores = self._trials(X, TRIAL_SCORES)
        with suppress(*LAW_ERRORS):
            if self._standard_law(self._law(given)) is None and self._falls_short(given, scores).any():
                return replace(self, inverts=True)
        return self

    def check_tails(self, X: Tensor, radius: float) -> None:
        """Refuse a law that is not right at the inputs `X` (`N x s`), out to the scores of a box of `radius`."""
        given, scores = self._trials(X, levels_to(radius))
        values, inner = (self._quantiles(given, at) for at in (scores, scores - STALL * np.sign(scores)))
        lower, upper = values[: 2 * len(X)].reshape(2, -1)
        if (lower > upper).any():
            raise ValueError(f"the conditional law of {self.name!r} has quantiles that fall as the probability rises")
        standard = self._standard_law(self._law(given))
        saturated = np.zeros(len(scores), dtype=bool)
        if standard is not None:
            saturated = standard.saturates_at(scores)
        elif has_stalled(scores, values, inner).any():
            with suppress(*LAW_ERRORS):  # It may have no CDF.
                saturated = has_stalled(scores, values, inner) & self._falls_short(given, scores)
        if saturated.any():
            raise ValueError(saturation_message(f"the conditional law of {self.name!r}", scores[saturated][0], radius))

    def _trials(self, X: Tensor, scores: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The parents and the scores, flat, for each of `scores` at every row of `X` (`N x s`)."""
        given = {name: _flat(X[:, column], (len(scores), len(X))) for name, column in self.parents.items()}
        return given, scores.repeat(len(X))

    def _falls_short(self, given: Mapping[str, np.ndarray], scores: np.ndarray) -> np.ndarray:
        values, (_, spread) = self._quantiles(given, scores), self._body(given)
        return falls_short(partial(self._tail, given), scores, values, spread)

    def _body(self, given: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the width (`N`) of the law's body. The width is one where the body is a single value."""
        ones = np.ones(len(next(iter(given.values()))))
        low, high = (self._unchecked_quantiles(given, side * ones) for side in (-1, 1))
        return (low + high) / 2, np.where(high == low, 1.0, high - low)

    def _tail(self, given: Mapping[str, np.ndarray], side: int, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return tail_of(self._law({name: column[rows] for name, column in given.items()}), side, values)

    def values(self, X: Tensor, scores: Tensor, checked: Tensor | None) -> Tensor:
        """The input (`...`) at its normal `scores`, which broadcast against the other inputs in `X` (`... x s`).

        Args:
            X: Only the parents' columns are read.
            scores: Of the conditional law.
            checked: The box (`2 x s`) in which the law is known to be valid. Samples reach beyond it, and where
                the law is invalid there, that at the box's edge stands in. With `None`, nothing does.
        """
        shape = np.broadcast_shapes(X.shape[:-1], scores.shape)
        given = {name: _flat(X[..., column], shape) for name, column in self.parents.items()}
        values = self._quantiles(given, flat := _flat(scores, shape))
        if checked is not None and (lost := ~np.isfinite(values)).any():
            at_edge = {name: given[name][lost].clip(*checked[:, k].tolist()) for name, k in self.parents.items()}
            values[lost] = self._quantiles(at_edge, flat[lost])
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            at = ", ".join(f"{name}={column[row]:.6g}" for name, column in given.items())
            raise ValueError(
                f"the conditional law of {self.name!r} has invalid parameters at {at}. Make them valid there, or keep "
                "the inputs away: by the design's bounds, a Truncated law or input_limits"
            )
        return torch.from_numpy(values).reshape(shape).to(X)

    def with_gradient(self, X: Tensor, scores: Tensor, checked: Tensor) -> Tensor:
        """`values`, with a gradient in `X`. SciPy has none, so it comes from central differences."""
        fixed = X.detach()
        values = self.values(fixed, scores, checked)
        for column in self.moving:
            low, high = checked[:, column].tolist()
            # A positive input may span many decades, and the step must not take it past zero.
            scale = fixed[..., column].abs() if low > 0 else torch.ones_like(values) * (high - low or abs(low) or 1)
            step = _STEP * scale.clamp(0, high - low or None)
            moved = torch.stack([fixed, fixed])
            moved[..., column] += torch.stack([-step, step])
            slope = (self.values(moved, scores, checked).diff(dim=0)[0] / (2 * step)).nan_to_num(0.0)
            values = values + slope * (X[..., column] - fixed[..., column])
        return values

    def is_discrete(self, X: Tensor) -> bool:
        """Whether the law at inputs `X` (`N x s`) is one of SciPy's discrete ones."""
        given = {name: _flat(X[:, column], X.shape[:1]) for name, column in self.parents.items()}
        return is_scipy_discrete(self._law(given))

    def _law(self, given: Mapping[str, np.ndarray]) -> Any:
        try:
            with np.errstate(all="ignore"):
                law = self.call({name: values.copy() for name, values in given.items()})
        except Exception as error:
            raise ValueError(
                f"the conditional law of {self.name!r} fails with {error!r}. Its function gets NumPy arrays, also "
                "between a catalogue's sizes: write np.sqrt, np.where and np.interp for math.sqrt, if and a dict"
            ) from error
        is_family = isinstance(law, scipy.stats.rv_continuous | scipy.stats.rv_discrete)
        if is_family or not (hasattr(law, "isf") or hasattr(law, "iccdf")):
            raise TypeError(
                f"the conditional law of {self.name!r} must return a frozen SciPy law, such as "
                f"scipy.stats.norm(mean, std), got a {type(law).__name__}"
            )
        return law

    def _quantiles(self, given: Mapping[str, np.ndarray], scores: np.ndarray) -> np.ndarray:
        """`N` values, with NaN where the parameters are invalid."""
        if not len(scores):
            return scores.copy()
        values = self._unchecked_quantiles(given, scores)
        if self.inverts:
            with suppress(*LAW_ERRORS):  # The CDF refuses values out there, so `check_tails` has the last word.
                values = mended_values(partial(self._tail, given), scores, values, *self._body(given))
            if is_scipy_discrete(self._law(given)):
                values = whole_if_near(values)
        return values

    def _unchecked_quantiles(self, given: Mapping[str, np.ndarray], scores: np.ndarray) -> np.ndarray:
        law = self._law(given)
        try:
            with np.errstate(all="ignore"):
                return np.array(np.broadcast_to(self._quantiles_of(law, scores), scores.shape), dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the conditional law of {self.name!r} needs parameters that are numbers, or arrays as long as its "
                f"arguments: {error}"
            ) from error

    def _quantiles_of(self, law: Any, scores: np.ndarray) -> np.ndarray:
        """Each value from its own tail, where it is accurate."""
        if not hasattr(law, "dist"):
            below = law.ppf if hasattr(law, "isf") else law.icdf
            return np.where(scores < 0, below(_tail(scores)), upper_quantiles(law, _tail(scores)))
        parameters = {k: np.broadcast_to(np.asarray(v, np.float64), scores.shape) for k, v in _parameters(law).items()}
        loc, scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
        # The design search asks thousands of times, and the two usual families need no quantile function.
        if type(law.dist) in (_NORMAL, _LOGNORMAL):
            shape = parameters.get("s", 1.0)
            standard = scores if type(law.dist) is _NORMAL else np.exp(shape * scores)
            return np.where((scale > 0) & (shape > 0), loc + scale * standard, np.nan)
        standard_law = self._standard_law(law)
        if standard_law is not None:
            return np.where(scale > 0, loc + scale * standard_law.values_at(as_double(scores)).numpy(), np.nan)
        if self.mend and seeks_each_quantile(law):
            everywhere = np.ones(len(scores), dtype=bool)
            return inverted(partial(_family_tail, law.dist, parameters), scores, loc, scale, everywhere)
        values, tail = np.empty_like(scores), _tail(scores)
        for rows, quantile in ((scores < 0, law.dist.ppf), (scores >= 0, law.dist.isf)):
            values[rows] = quantile(tail[rows], **{name: value[rows] for name, value in parameters.items()})
        return values

    def _standard_law(self, law: Any) -> GivenLaw | None:
        """`law` mended, at no shift and unit scale, if it needs mending and has the same shape in all rows."""
        if not self.mend or not hasattr(law, "dist") or type(law.dist) in (_NORMAL, _LOGNORMAL):
            return None
        shapes = {name: value for name, value in _parameters(law).items() if name not in ("loc", "scale")}
        if any(np.ndim(value) for value in shapes.values()):
            return None
        key = (type(law.dist).__qualname__, law.dist.a, law.dist.b, *((name, float(v)) for name, v in shapes.items()))
        if key not in self._standard_laws:
            self._standard_laws[key] = mended(law.dist(**shapes))
        standard = self._standard_laws[key]
        return None if type(standard) is GivenLaw else standard


def _flat(values: Tensor, shape: Sequence[int]) -> np.ndarray:
    return values.detach().expand(shape).reshape(-1).cpu().numpy()


def _parameters(law: Any) -> dict[str, Any]:
    """The parameters that one of SciPy's older laws was frozen with, by name."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def _family_tail(
    family: Any, parameters: Mapping[str, np.ndarray], side: int, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return (family.cdf if side < 0 else family.sf)(values, **{name: value[rows] for name, value in parameters.items()})


def _tail(scores: np.ndarray) -> np.ndarray:
    return ndtr(-np.abs(scores)).clip(SMALLEST_COMPLEMENT)


def links_of(names: Sequence[str], laws: Mapping[int, Distribution], n_d: int) -> list[Link]:
    """The conditional ones among the random inputs' `laws` (by column), each after those that it depends on.

    The first `n_d` of the inputs' `names` are those of design variables.
    """
    conditional = {names[column]: law for column, law in laws.items() if isinstance(law, Conditional)}
    calls = {}
    for name, law in conditional.items():
        with naming(f"environment variable {name!r}"):
            calls[name] = _call(law.function, names, [other for other in names if other not in conditional])
    parents = {name: (*call.positional, *call.keywords) for name, call in calls.items()}
    try:
        order = [name for name in graphlib.TopologicalSorter(parents).static_order() if name in conditional]
    except graphlib.CycleError as error:
        circle = " depends on ".join(map(repr, error.args[1][::-1]))
        raise ValueError(f"the conditional laws form a circle: {circle}. Give one of them a law of its own") from None
    links: dict[str, Link] = {}
    for name in order:
        columns, column = {parent: names.index(parent) for parent in parents[name]}, names.index(name)
        ancestors = frozenset(columns.values()).union(*(links[p].ancestors for p in columns if p in links))
        moving = tuple(k for p, k in columns.items() if k < n_d or (p in links and links[p].moving))
        links[name] = Link(name, column, list(laws).index(column), calls[name], columns, moving, ancestors)
    return list(links.values())


def _call(function: Callable[..., Any], names: Sequence[str], unconditional: Sequence[str]) -> NamedCall:
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if unknown := [p.name for p in named if p.default is p.empty and p.name not in names]:
        raise ValueError(f"its conditional law takes {unknown}, which are not among the inputs {brief(names)}")
    positional = tuple(p.name for p in named if p.kind == p.POSITIONAL_ONLY and p.name in names)
    keywords = [p.name for p in named if p.kind != p.POSITIONAL_ONLY and p.name in names]
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        keywords += [name for name in unconditional if name not in (*positional, *keywords)]
    if not positional and not keywords:
        raise ValueError("its conditional law takes no input; name some as parameters, or give the law itself")
    return NamedCall(function, positional, tuple(keywords))
