"""An assessment, continued to the designs around it as smooth functions for a search."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from botorch_qrbdo._reliability.assessor import Assessment, Optimism
from botorch_qrbdo._reliability.quantiles.reliability import Reliability
from botorch_qrbdo._search.refinement import SearchFunctions

_FOLLOWED_REACH = 2  # in index: a quantile further from its limit cannot come to matter in one search


def search_functions(start: Assessment, optimism: Optimism, moving: Mapping[int, Reliability]) -> SearchFunctions:
    """The scaled cost, each excess and the exact constraints, as functions of the unit design.

    Each target in `moving` varies as that statistic's small sample does, shifted to agree with
    `start` at its design. The others keep their present value.
    """
    assessor, space = start.assessor, start.assessor.spec.space
    predictor = start.margins.predictor
    # Sigma is followed only where it may matter; a wholly safe quantile keeps its present one.
    followed = [
        i
        for i, e in enumerate(start.uncertain)
        if optimism and (i in start.undecided or e.value > -_FOLLOWED_REACH * e.unit)
    ]
    ratios = {
        i: start.uncertain[i].sigma / float(start.uncertain[i].thin_band.sigma(predictor, start.design))
        for i in followed
    }

    def raw(designs: Tensor) -> Tensor:
        still = designs.new_zeros(len(designs))
        columns = [moving[i].near(designs) if i in moving else still for i in range(len(start.estimates))]
        columns.append(assessor.cost_near(designs))
        for i, ratio in ratios.items():
            estimate = start.uncertain[i]
            lowered = optimism.sigmas * ratio * estimate.thin_band.sigma(predictor, designs)
            columns[i] = columns[i] - lowered.clamp_max(optimism.most * estimate.unit)
        return torch.stack([columns[-1], *columns[:-1]], -1).nan_to_num(1e30, 1e30, -1e30)

    here = torch.from_numpy(np.append(start.optimistic_cost(optimism) - start.cost, start.excess(optimism)))
    origin = raw(start.design[None])[0]
    shift = here - origin
    priced = [
        (i + 1, s.target.price, index + start.gain(e, optimism), e.unit)
        for i, (s, e, index) in enumerate(zip(start.statistics, start.estimates, start.indices, strict=True))
        if s.target.index_wanted
    ]

    def function(unit: np.ndarray) -> np.ndarray:
        designs = space.from_unit(torch.from_numpy(unit))
        values = torch.cat([raw(designs) + shift, assessor.exact_constraints(designs)], -1).numpy()
        for column, price, index, unit_index in priced:
            # The quantile's change gives the index's, and so the change in the cost of failures.
            moved = index - (values[:, column] + 1) / unit_index
            values[:, 0], values[:, column] = values[:, 0] + price * (ndtr(-moved) - ndtr(-index)), -1.0
        values[:, 0] /= start.cost_scale
        return values

    return function
