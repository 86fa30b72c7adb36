"""BoTorch acquisition functions that score where a simulator run would help most."""

from botorch_qrbdo._strategy.acquisition.deviation import (
    DeviationNumber,
    GlobalQuantileDeviationNumber,
    LocalQuantileDeviationNumber,
)
from botorch_qrbdo._strategy.acquisition.enrichment import Enrichment
from botorch_qrbdo._strategy.acquisition.variance import (
    MultiFidelityQuantileVarianceReduction,
    QuantileVarianceReduction,
)

__all__ = [
    "DeviationNumber",
    "Enrichment",
    "GlobalQuantileDeviationNumber",
    "LocalQuantileDeviationNumber",
    "MultiFidelityQuantileVarianceReduction",
    "QuantileVarianceReduction",
]
