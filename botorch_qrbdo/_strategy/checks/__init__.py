"""The checks of a design, in the order in which they may ask for runs. Each is one module that knows no other."""

from botorch_qrbdo._strategy.checks import (
    aids,
    borne_out,
    cheapest,
    edges,
    feasible,
    modes,
    outputs,
    precise,
    progress,
    simulator,
)

CHECKS = (
    progress.CHECK,
    aids.CHECK,
    feasible.CHECK,
    precise.CHECK,
    simulator.CHECK,
    outputs.CHECK,
    modes.CHECK,
    borne_out.CHECK,
    edges.CHECK,
    cheapest.CHECK,
)
