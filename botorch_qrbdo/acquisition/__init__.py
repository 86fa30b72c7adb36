"""BoTorch acquisition functions that score where a simulator run would help most."""

from botorch_qrbdo.acquisition._deviation import (
    DeviationNumber,
    GlobalQuantileDeviationNumber,
    LocalQuantileDeviationNumber,
)
from botorch_qrbdo.acquisition._enrichment import Enrichment
from botorch_qrbdo.acquisition._variance import MultiFidelityQuantileVarianceReduction, QuantileVarianceReduction

__all__ = [
    "DeviationNumber",
    "Enrichment",
    "GlobalQuantileDeviationNumber",
    "LocalQuantileDeviationNumber",
    "MultiFidelityQuantileVarianceReduction",
    "QuantileVarianceReduction",
]
