"""A cheap simulator as a predictor with no uncertainty."""

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from botorch_qrbdo._assessment.censoring import find_censoring
from botorch_qrbdo._assessment.margins import margins_of
from botorch_qrbdo._assessment.refit import Fits
from botorch_qrbdo._assessment.surrogate import Surrogate, fit_surrogate
from botorch_qrbdo._calling import Simulator, caller_for
from botorch_qrbdo._models.censoring import ABOVE, BELOW
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.predictors import Outputs, Predictor, predictor_for
from botorch_qrbdo._problem.design_space import between_sizes
from botorch_qrbdo._problem.reading import as_outputs
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Collapse, Evidence, Run

_TYPICAL = 32  # calls that show the outputs' sizes
_JUST_PAST = 1e-6  # typical sizes past the limit, for an output that is not finite
_ELEMENTS = 2**22  # of rows times outputs in one call
_REACH = 3  # in index beyond the target: samples farther out have no weight, and the simulator may not be defined there


class TrueModel(Predictor):
    """The simulator's own outputs. A collapse, or an output that is not finite, counts as failing.

    A quantile is an average over neighbouring ranks, so it needs values on both sides of the limit. Where the
    simulator gives only a side, a surrogate supplies the value, and the simulator still decides the side.

    Attributes:
        reach: `2 x s`. Inputs beyond it are run at its edge.
    """

    def __init__(self, spec: Specification, simulator: Simulator, bar: tqdm) -> None:
        self._bar = bar
        self._spec, self._caller, self._vectorized, self.n_calls = spec, caller_for(spec, simulator), True, 0
        self.reach = spec.law.box(max(3.0, *(t.beta for t in spec.targets)) + _REACH, spec.stated.input_limits).bounds
        self._X = spec.initial_design(_TYPICAL, seed=0)
        self._Y = self._outputs(self._X)
        self._filler: Surrogate | None = None
        self._set_sizes(self._Y.where(self._Y.isfinite(), self._Y.nanmedian(0).values.nan_to_num(0.0)))
        self.learn_censoring(self._X[:0])

    def _set_sizes(self, Y: Tensor) -> None:
        self.margins = margins_of(self._spec.outputs, self, Y, _TYPICAL).trusted()
        self._past, self._signs = torch.zeros(2, Y.shape[1], dtype=torch.float64)
        for sides, typical in zip(self.margins.sides, self.margins.typical, strict=True):
            self._past[sides.columns] = sides.levels + _JUST_PAST * typical / sides.gains
            self._signs[sides.columns] = sides.gains.sign()

    def learn_censoring(self, X: Tensor) -> bool:
        """Look at `X` (`k x s`) too. Returns whether any run so far gave only a side."""
        self._X, self._Y = torch.cat([self._X, X]), torch.cat([self._Y, self._outputs(X.clamp(*self.reach))])
        Y = self._Y.where(self._Y.isfinite().all(-1, keepdim=True), torch.nan)
        if not (Y.isnan().any() or find_censoring(self._spec, self._X, Y).marks.isfinite().any()):
            return False
        runs = [Run(id=i, x=x, y=y) for i, (x, y) in enumerate(zip(self._X.tolist(), Y.tolist(), strict=True))]
        evidence = Evidence(runs, len(runs), self._X.shape[1], Y.shape[1])
        self._filler = fit_surrogate(self._spec, Family(flexible=True), evidence, Fits())
        self._set_sizes(self._filler.Y)
        return True

    def _one(self, x: list[float]) -> Tensor:
        try:
            return as_outputs(self._spec, self._caller(x), 1)
        except Collapse:
            return as_outputs(self._spec, torch.nan, 1)

    def _outputs(self, rows: Tensor) -> Tensor:
        spec, named = self._spec, self._caller.named
        self.n_calls += len(rows)
        self._bar.update(len(rows))
        try:
            if named is None and len(rows):
                return as_outputs(spec, self._caller.simulator(rows.clone()), len(rows))
            if named is not None and self._vectorized and len(rows):
                if (outputs := self._by_columns(rows)) is not None:
                    return outputs
                self._vectorized = False
        except Collapse:  # It does not say which row.
            pass
        return torch.cat([rows.new_zeros(0, len(spec.output_names)), *map(self._one, rows.tolist())])

    def _by_columns(self, rows: Tensor) -> Tensor | None:
        """Most functions of floats take whole columns too, a hundred times faster."""
        assert self._caller.named is not None
        try:
            with np.errstate(all="ignore"):
                returned = self._caller.named(dict(zip(self._spec.input_names, rows.numpy().T.copy(), strict=True)))
            if type(returned) in (list, tuple):
                returned = np.column_stack(returned)
            outputs = as_outputs(self._spec, returned, len(rows))
        except Collapse:
            raise
        except Exception:  # It was written for floats. A fault of its own shows again row by row.
            return None
        # A sum or a norm over all rows would give the right shape and wrong values.
        return outputs if outputs[:1].allclose(self._one(rows[0].tolist()), 1e-9, 0, equal_nan=True) else None

    def _filled(self, rows: Tensor, Y: Tensor, columns: Tensor) -> Tensor:
        past, signs, lost = self._past[columns], self._signs[columns], ~Y.isfinite()
        if self._filler is None:
            return past.where(lost, Y)
        guesses = predictor_for(self._filler.model).mean(rows, columns)
        bounds, sides = self._filler.censoring.read(Y, columns.tolist())
        penalized = ((sides == ABOVE) & (signs > 0)) | ((sides == BELOW) & (signs < 0))
        safe = (signs * (signs * guesses).minimum(signs * bounds)).where((sides == ABOVE) | (sides == BELOW), Y)
        return (signs * (signs * guesses).maximum(signs * past)).where(lost | penalized, safe)

    def mean(self, X: Tensor, outputs: Outputs) -> Tensor:
        rows, columns = X.reshape(-1, X.shape[-1]).clamp(*self.reach), torch.as_tensor(outputs, dtype=torch.long)
        unlisted = {
            k: sizes for k, sizes in self._spec.exact_catalogues.items() if not torch.isin(rows[:, k], sizes).all()
        }

        def at(points: Tensor) -> Tensor:
            blocks = points.split(max(_ELEMENTS // len(self._past), 1))
            Y = torch.cat([self._outputs(block.contiguous())[:, columns] for block in blocks])
            return self._filled(points, Y, columns)

        return between_sizes(unlisted, at, rows).reshape(*X.shape[:-1], len(columns))

    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        Y = self.mean(X, outputs)
        return Y, torch.full_like(Y, 1e-100)

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        return A.new_zeros(*A.shape[:-1], B.shape[-2])
