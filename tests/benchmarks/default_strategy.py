"""The default strategy with no settings and no start point, 20 seeds a problem."""

from functools import partial

from harness import judged, qr, report

NAMES = ["column", "choi", "bracket", "haupt", "cantilever", "side_impact", "speed_reducer"]
NAMES += ["tension_rod", "pressure_vessel", "stepped_beam", "curved_boundary", "janusevskis"]

if __name__ == "__main__":
    cases = {name: partial(judged, getattr(qr.test_problems, name)()) for name in NAMES}
    report(cases | {"bracket, batches of 4": partial(cases["bracket"], batch_size=4)}, 20)
