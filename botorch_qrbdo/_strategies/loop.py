"""The one loop: each strategy is a sequence of stages, and the first with something to say is heard."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qrbdo._assessment.exact import nearest_if_impossible
from botorch_qrbdo._strategies.default.stage import check_what_matters
from botorch_qrbdo._strategies.initial import initial_design
from botorch_qrbdo._strategies.published.stages import final_check, gated_search, global_enrichment
from botorch_qrbdo._strategies.round import Round, Stage, Stop
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._threads import serial_blas


def stages(strategy: Strategy) -> list[Stage]:
    """The stages of `strategy`. The last never passes."""
    if strategy.paper:
        return [initial_design, global_enrichment, gated_search, final_check]
    return [initial_design, check_what_matters]


@contextmanager
def planning(round_: Round) -> Iterator[None]:
    """The scope of a round's computations. A user's parts draw from a seeded copy of torch's generator."""
    with serial_blas(), torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed((round_.seed + round_.evidence.next_id) % 2**63)
        yield


def advance(round_: Round) -> Tensor | Stop:
    """The next points to run (`k x s`), or the end. Updates the round's memory and steps."""
    memory, sequence = round_.memory, stages(round_.strategy)
    memory.stage = memory.stage if 0 <= memory.stage < len(sequence) else 0
    with planning(round_):
        if round_.spec.design is None and (nearest := nearest_if_impossible(round_.spec.space)) is not None:
            memory.design = nearest.tolist()
            return Stop("infeasible")
        while (outcome := sequence[memory.stage](round_)) is None:
            memory.stage += 1
    if isinstance(outcome, Tensor):
        round_.steps[-1] = replace(round_.steps[-1], n_added=len(outcome))
    return outcome
