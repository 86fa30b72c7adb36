"""Are the outputs those of one deterministic simulator, and do they respond to the inputs?"""

from collections.abc import Iterator

from botorch_qrbdo._assessment.diagnostics.imported_runs import describe_contradiction, describe_noise
from botorch_qrbdo._assessment.diagnostics.mixed_runs import describe_mixing
from botorch_qrbdo._assessment.diagnostics.outputs import clipped_outputs, constant_outputs, undeclared_noise
from botorch_qrbdo._strategies.checks.check import Answer, Check, Doubt


def _doubts(answer: Answer) -> Iterator[Doubt]:
    """Runs that threads have mixed, noise, imported runs that disagree, and outputs that are clipped or constant."""
    round_, design = answer.round_, answer.design
    spec, evidence, surrogate, strategy = round_.whole, round_.evidence, round_.surrogate, round_.strategy
    if mixing := describe_mixing(evidence, spec.input_names):
        yield Doubt(mixing, True)
        return  # Nothing else can be learnt from such runs.
    kinked = [name for name, kink in round_.memory.default.kinks.items() if kink.shown]
    fitted = {} if round_.by_paper else round_.memory.fits.hyperparameters
    noises = [] if strategy.noisy else undeclared_noise(design, surrogate, fitted, kinked)
    for noise in noises:
        yield Doubt(describe_noise(surrogate, noise), noise.share > strategy.tolerance)
    if not noises and (contradiction := describe_contradiction(surrogate, design)):
        yield Doubt(contradiction)
    for name in clipped_outputs(spec, evidence):
        yield Doubt(
            f"Output {name!r} stops exactly at its limit, and only crossing a limit counts as failure. "
            "If reaching it is a failure, move the limit a little to the safe side."
        )
    for name in constant_outputs(spec, evidence):
        yield Doubt(
            f"Output {name!r} was the same in every run, so its verdict rests only on no change having been seen."
        )


CHECK = Check(doubts=_doubts)
