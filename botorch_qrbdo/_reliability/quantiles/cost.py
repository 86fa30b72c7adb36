"""The mean or a quantile of a random cost."""

from collections.abc import Callable, Sequence

from scipy.special import ndtri
from torch import Tensor

from botorch_qrbdo._problem.laws.inputs import BaseSample, InputLaw, plain_sample
from botorch_qrbdo._reliability.quantiles.statistics import (
    SEARCH_SAMPLES,
    THIN_BAND_SAMPLES,
    Z95,
    Band,
    Estimate,
    Statistic,
)
from botorch_qrbdo._reliability.quantiles.weighted import Ranking
from botorch_qrbdo._surrogate.kriging.predictors import Predictor


class CostStatistic(Statistic):
    """The mean, or a quantile, of a cost that varies with the inputs.

    Args:
        cost: From inputs `... x s` to the cost `...`, and to its derivative in the modelled outputs `... x m`.
        quantile: The quantile's level, or `None` for the mean.
        law: The inputs' joint law.
        predictor: Gives the covariance of the modelled outputs.
        floor: The smallest difference of cost worth resolving, for a tolerance of one.
        seed: The seed of the samples.
    """

    def __init__(
        self,
        cost: Callable[[Tensor], Sequence[Tensor]],
        quantile: float | None,
        law: InputLaw,
        predictor: Predictor,
        *,
        floor: float,
        seed: int,
    ) -> None:
        self._cost, self._law, self._predictor, self._floor = cost, law, predictor, floor
        self._beta = None if quantile is None else float(ndtri(quantile))
        self._seed = seed
        self.sample = self._draw(SEARCH_SAMPLES if quantile is None else 4 * SEARCH_SAMPLES)

    def _draw(self, n: int) -> BaseSample:
        return plain_sample(self._law, n, self._seed)

    def responses(self, X: Tensor) -> Tensor:
        return self._cost(X)[0]

    def coefficients(self, responses: Tensor) -> Tensor:
        equal = responses.new_full(responses.shape[-1:], 1 / responses.shape[-1])
        return equal.expand_as(responses) if self._beta is None else Ranking(responses, equal).coefficients(self._beta)

    def scan(self, designs: Tensor) -> Tensor:
        """A rough value (`D`) at `designs` (`D x n_d`)."""
        responses = self.responses(self._draw(128).at(designs))
        return (responses * self.coefficients(responses)).sum(-1)

    def estimate(self, design: Tensor, n: int) -> Estimate:
        """The statistic at `design` (`n_d`), from four times the `n` samples that a tail would get."""
        sample = self._draw(4 * n)
        responses, sensitivity = self._cost(sample.at(design))
        shares = self.coefficients(responses)

        def band(size: int) -> Band:
            # The first points of a Sobol sequence are evenly spread, as every k-th point would not be.
            rows = shares.nonzero()[:size, 0]
            kept = shares[rows] / shares[rows].sum()
            return Band(sample[rows], kept, sensitivity[rows] * kept[:, None])

        full = band(256)
        sigma = float(full.sigma(self._predictor, design))
        unit = max(float(responses.std()) / 2, self._floor)
        return Estimate(
            value=float(responses @ shares),
            sigma=sigma,
            half_width=Z95 * sigma,
            slope=unit,
            unit=unit,
            band=full,
            thin_band=band(THIN_BAND_SAMPLES),
        )
