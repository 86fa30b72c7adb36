"""Leaving a saddle: a point that the classical rules rest at, although worse ones lie beside it.

A symmetric output leads to one, since no gradient points away from the axis of symmetry. The curvatures here are
those of the limit state times its distance from the medians. A point is a saddle if one of them exceeds one.
"""

import math

import numpy as np

from botorch_qrbdo._analysis.form.planes import PROBE_LENGTH, LimitStates, Plane, Probe
from botorch_qrbdo._analysis.form.runs import NoValues

_WORTH_LEAVING = 0.01  # in index: a point that is worse by less would change no result
# The assumed overlap of a probe with a saddle's direction, times the square root of the number of directions.
_LEAST_OVERLAP = 0.15  # nine probes in ten have more
_USUAL_OVERLAP = 0.7  # half of all probes have more
_AMPLE = 2.0  # in index: with more to spare, a constraint gets further runs only for a plain sign of a saddle
_MOST_PROBES = 6  # steps of Lanczos's method, which finds the largest curvature first
_ANGLE_SHARES = (1.0, 0.5, 0.25)  # of the turn that would be best on a parabola, in the order in which they are tried


def worse_plane(states: LimitStates, k: int, plane: Plane, probe: Probe, reach: float, spare: float) -> Plane | None:
    """The plane of constraint `k` at a worse point than `plane` expects, if `plane` was taken at a saddle.

    Args:
        states: Makes the runs.
        k: The constraint's place.
        plane: The constraint's tangent plane.
        probe: A run beside the point of that plane.
        reach: The distance from the medians at which points are compared; negative if the medians fail.
        spare: The index that the constraint can lose at no harm.
    """
    surprise = float(probe.values[k] - plane.margin(probe.design, probe.scores))
    if not plane.slope:
        if probe.values[k] == plane.value:
            return None
        beside = states.planes_exactly_at(probe.design, probe.scores)[k]
        return beside if beside.slope and surprise * plane.value < 0 else None
    n_tangents = len(plane.scores) - 1
    if not n_tangents or abs(reach) < _WORTH_LEAVING:
        return None
    loss = max(spare, 0.0) + _WORTH_LEAVING
    # On a parabola of curvature c, the worst point is worse than the vertex by reach (c - 1)^2 / (2 c).
    excess = loss / abs(reach)
    harmful = 1 + excess + math.sqrt(excess * (excess + 2))
    # With a single tangent, the probe lies along it, and only its second-order error needs an allowance.
    overlap = (_LEAST_OVERLAP if n_tangents > 1 and spare < _AMPLE else _USUAL_OVERLAP) / math.sqrt(n_tangents)
    # The probe's value alone shows most limit states to be too flat for that, which saves its differences.
    if abs(2 * reach * surprise / (plane.slope * PROBE_LENGTH**2)) < harmful * overlap**2:
        return None
    found = _harmful_curvature(states, k, plane, reach, harmful, overlap)
    if found is None:
        return None
    curvature, direction = found
    expected = plane.margin(plane.design, reach * plane.normal)
    for share in _ANGLE_SHARES:
        angle = share * math.acos(1 / curvature)
        scores = reach * (math.cos(angle) * plane.normal + math.sin(angle) * direction)
        try:
            if np.sign(reach) * (states.margins(plane.design, scores)[k] - expected) > loss * plane.slope:
                return states.planes_exactly_at(plane.design, scores)[k]
        except NoValues:
            continue
    return None


def _harmful_curvature(
    states: LimitStates, k: int, plane: Plane, reach: float, harmful: float, overlap: float
) -> tuple[float, np.ndarray] | None:
    """A curvature of constraint `k` above `harmful` with its direction (`r`), by Lanczos's method on the gradients.

    The search ends once such a direction could have no more than `overlap` with the first probe.
    """
    probe, directions, images, residuals = states.probe(plane), [], [], 1.0
    while True:
        turn = states.planes_exactly_at(probe.design, probe.scores)[k].by_scores - plane.by_scores
        directions.append(probe.direction)
        images.append(reach * turn / (plane.slope * PROBE_LENGTH))
        basis = np.array(directions)
        projected = basis @ np.array(images).T
        curvatures, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if curvatures[-1] > harmful:
            return float(curvatures[-1]), vectors[:, -1] @ basis
        known = np.vstack([basis, plane.normal])
        rest = images[-1] - (known @ images[-1]) @ known
        residuals *= float(np.linalg.norm(rest))
        exhausted = len(directions) == min(_MOST_PROBES, len(plane.scores) - 1)
        if exhausted or residuals <= overlap * np.prod(harmful - curvatures):
            return None
        probe = states.probe_along(plane, rest / np.linalg.norm(rest))
