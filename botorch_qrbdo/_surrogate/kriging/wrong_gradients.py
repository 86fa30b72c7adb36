"""Finding gradients that the runs' values contradict: a wrong sign, a wrong unit, or a zero.

Between two runs, the change in a value is the integral of its gradient. The trapezoidal rule gives that integral, with
an error that shows in how much the gradient changes on the way. An input's slopes are wrong if the changes are far
better explained with another factor on them. No surrogate takes part, since a wrong gradient would distort it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from botorch_qrbdo._base.scales import to_unit, varying
from botorch_qrbdo._surrogate.kriging.cpu import Array

# The gain in log likelihood that shows an input's slopes to be wrong. The log of the number of candidate inputs is
# added, since any of them could gain by chance.
_CLEAR_GAIN = 6.0
_MOST_WRONG = 3  # the most wrong inputs that are told apart; with more, all the output's slopes are in doubt
_SPARE_STEPS = 3  # steps between runs that are needed beyond the number of factors fitted to them
_WRONG_FACTOR = 1.3  # slopes that are off by this factor either way are wrong; the surrogate models smaller errors
# The trapezoidal rule's own error is tried at these shares of the gradient's change along a step, of the step's own
# size, and of the median error.
_ERRORS = np.array(list(itertools.product((0.03, 0.1, 0.3, 1.0), (0.003, 0.03), (0.0, 1.0))))
_SWEEPS = 4  # iterations of reweighted least squares
_UNKNOWN_CHANGE = 0.3  # by how much an unknown slope is taken to change across the box
_FAR_OFF = 0.25  # a step is far off if it misses by this share of its size, beyond the trapezoidal rule's whole error
_FEWEST_FAR_OFF = 6  # the fewest steps that can show that most are far off


@dataclass(frozen=True)
class _Steps:
    """`e` steps between neighbouring runs, in three scales of the inputs and the output at most.

    Attributes:
        changes: The change of the value over each step, `e`.
        parts: What each input adds to them by its slopes, or by a slope of one if it has none: `scales x e x s`.
        curvatures: Half the change of that part from one end of the step to the other.
        given: Which inputs (`s`) have slopes that are not all zero.
    """

    changes: Array
    parts: Array
    curvatures: Array
    given: Array

    def fitted(self, free: list[int], groups: Array) -> tuple[Array, Array, Array]:
        """Fit a factor on the slopes of each input in `free`, and on each of `groups` (`c x s`, 0 or 1) in turn.

        Returns:
            The misfits (`c`), the inputs' factors (`c x s`), and the share of the steps that are far off (`c`).
        """
        s = len(self.given)
        members = np.concatenate([np.tile(np.eye(s)[free], (len(groups), 1, 1)), groups[:, None]], 1)
        fixed = self.given * (1 - members.sum(1)).clip(0)
        basis, rest = self.parts[:, None] @ members.swapaxes(1, 2), self.changes - fixed @ self.parts.swapaxes(1, 2)
        factors, errors = np.broadcast_to(fixed, (len(basis), *fixed.shape)), np.zeros_like(rest)
        for sweep in range(_SWEEPS + 1):
            curvature, size = (
                np.sqrt(factors**2 @ np.square(each).swapaxes(1, 2)) for each in (self.curvatures, self.parts)
            )
            size = np.hypot(size, self.changes) + 1e-9 * np.abs(self.changes).max()
            if sweep == _SWEEPS:
                break
            weighted = (basis / ((0.3 * curvature) ** 2 + (0.03 * size) ** 2 + errors**2)[..., None]).swapaxes(-1, -2)
            normal = weighted @ basis
            normal += np.eye(normal.shape[-1]) * (1e-10 * normal + 1e-300)
            found = np.linalg.solve(normal, weighted @ rest[..., None])
            factors, errors = fixed + (found * members).sum(-2), rest - (basis @ found)[..., 0]
        typical = np.broadcast_to(np.median(np.abs(errors), -1, keepdims=True), errors.shape)
        scales = np.sqrt(np.square(np.stack([curvature, size, typical], -1)) @ np.square(_ERRORS).T)
        misfits = (2 * np.log1p(np.square(errors[..., None] / scales) / 3) + np.log(scales)).sum(-2).min(-1)
        far_off = (np.abs(errors) > np.abs(factors) @ self.curvatures.swapaxes(1, 2) + _FAR_OFF * size).mean(-1)
        return misfits.min(0), factors[misfits.argmin(0), np.arange(len(groups))], far_off.min(0)


def _steps(X: Tensor, y: Tensor, gradients: Tensor, leading: Tensor, bounds: Tensor) -> tuple[_Steps, Array] | None:
    """The steps of the shortest tree through the runs, and the inputs (`s`) whose slopes are known on them."""
    unit, has = to_unit(X, bounds), gradients.isfinite().any(-1)
    (runs,) = has.any(-1).nonzero().T
    tree = minimum_spanning_tree(torch.cdist(unit[runs], unit[runs]).cpu().numpy())
    ends = runs[torch.from_numpy(np.array(tree.nonzero())).long()]
    # For a field, each step uses an entry that has slopes at both ends, and leads there if possible.
    leads = torch.nn.functional.one_hot(leading, y.shape[1])
    merits, entries = (has[ends].all(0) * (1 + leads[ends].sum(0))).max(-1)
    known = gradients[ends, entries].isfinite().all(0)
    inputs = 2 * known[merits > 0].sum(0) > (merits > 0).sum()
    kept = (merits > 0) & known[:, inputs].all(-1)
    ends, entries = ends[:, kept], entries[kept]
    x, values, slopes = X[ends], y[ends, entries], gradients[ends, entries].where(inputs, 0.0)
    if not values.diff(dim=0).any():
        return None
    given = slopes.flatten(0, 1).any(0)
    positive = X.amin(0) > 0
    parts, curvatures = [], []
    length = (unit[ends[1]] - unit[ends[0]]).abs().amax(-1, keepdim=True)
    for log_x, log_y in ((False, False), (True, False), (True, True)):
        step = x.log().where(positive & log_x, x).diff(dim=0)[0]
        at_ends, mean = slopes * x.where(positive & log_x, 1.0) * step, torch.ones_like(values[0])
        if log_y and values.prod(0).min() > 0:
            # The logarithmic mean turns a change of the logarithm back into one of the value.
            mean = (values.diff(dim=0) / values.abs().log().diff(dim=0))[0].where(values[0] != values[1], values[0])
            at_ends = at_ends * (mean / values).unsqueeze(-1)
        unknown = step * mean.unsqueeze(-1)
        parts.append(at_ends.mean(0).where(given, unknown))
        curvatures.append((at_ends.diff(dim=0)[0] / 2).where(given, _UNKNOWN_CHANGE * length * unknown).abs())
    arrays = (values.diff(dim=0)[0], torch.stack(parts), torch.stack(curvatures), given.double())
    return _Steps(*(array.cpu().numpy() for array in arrays)), inputs.cpu().numpy()


def wrong_inputs(X: Tensor, y: Tensor, gradients: Tensor, leading: Tensor, bounds: Tensor) -> dict[int, float]:
    """The inputs whose slopes the values contradict.

    Args:
        X: The runs' inputs, `n x s`, all different.
        y: One output's entries, `n x E`.
        gradients: The entries' gradients, `n x E x s`, with NaN where they are not known.
        leading: The entry that matters most in each run, `n`.
        bounds: `2 x s`.

    Returns:
        For each such input, the factor that would mend its slopes: infinite if they are zero, and NaN if none would.
    """
    if gradients.isfinite().flatten(1).any(-1).sum() <= _SPARE_STEPS:
        return {}
    if (found := _steps(X, y, gradients, leading, bounds)) is None:
        return {}
    steps, known = found
    unknown = np.flatnonzero((known == 0) & varying(bounds).cpu().numpy()).tolist()
    candidates, spare = np.flatnonzero(known).tolist(), len(steps.changes) - len(unknown) - _SPARE_STEPS
    if not unknown and not steps.given.any():
        return dict.fromkeys(candidates, math.inf)
    if spare < 1 or not candidates:
        return {}
    price, each = _CLEAR_GAIN + math.log(len(candidates)), np.eye(len(known))
    # The first group is empty, so that it stands for right gradients; the second has all the slopes.
    misfits, factors, far_off = steps.fitted(unknown, np.stack([0 * steps.given, steps.given]))
    options: list[tuple[float, list[int], Array, float]] = [(misfits[0], [], factors[0], far_off[0])]
    options.append((misfits[1] + price - 1, np.flatnonzero(steps.given).tolist(), factors[1], far_off[1]))
    chosen: list[int] = []
    for count in range(1, min(_MOST_WRONG, spare, len(candidates)) + 1):
        others = [j for j in candidates if j not in chosen]
        misfits, factors, far_off = steps.fitted(unknown + chosen, each[others])
        best = int(misfits.argmin())
        chosen = [*chosen, others[best]]
        options.append((misfits[best] + count * price, chosen, factors[best], far_off[best]))
    _, chosen, factor, share = min(options, key=lambda option: option[0])
    if share > 0.5 and len(steps.changes) >= _FEWEST_FAR_OFF + len(unknown):
        return dict.fromkeys(candidates, math.nan)
    mends = {j: float(factor[j]) if steps.given[j] else math.inf for j in sorted(chosen)}
    return {j: mend for j, mend in mends.items() if not 1 / _WRONG_FACTOR < mend < _WRONG_FACTOR}
