"""Fine models with a coarse one beside them."""

import math

import torch
from scipy import stats

import botorch_qrbdo as qr


def simplified_bracket(X):
    """The bracket by hand: no self-weight, a strut as long as if it stood at 45 degrees, and a rounded lever arm."""
    strut_width, beam_width, thickness = (X[..., :3] / 100).unbind(-1)
    load, modulus, yield_stress, _, length = X[..., 3:].unbind(-1)
    stress = 1e-3 * 0.3 * load * length / (beam_width * thickness**2 / 6)
    critical_force = 1e6 * modulus * thickness * strut_width**3 / 12 * (math.pi / (0.85 * length)) ** 2
    return torch.stack([yield_stress - stress, critical_force - 3 * load], -1)


def distorted(benchmark):
    """A coarse model of any benchmark: its simulator at inputs that are smoothly off by about 2 % of their ranges."""
    lower, upper = benchmark.problem.augmented_space.bounds
    waves = torch.randn(len(lower), len(lower), dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def coarse(X):
        unit = (X - lower) / (upper - lower)
        return benchmark.simulator(
            X + 0.1 * (upper - lower) * unit * (1 - unit) * (1 + 2 * unit @ waves / len(lower) ** 0.5).sin()
        )

    return coarse


def _pair(laws, fine, coarse, ratio, pf):
    environment = {f"x{i}": qr.Normal(mean=mean, std=std) for i, (mean, std) in enumerate(laws)}
    problem = qr.Problem(environment=environment, constraints={"g": qr.Constraint(lower=0)})
    return problem, lambda X: fine(*X.T), lambda X: coarse(*X.T), 1 / ratio, stats.norm.isf(pf)


def _multimodal(a, b):
    return 2 + (2.5 * a).sin() - (a**2 + 4) * (b - 1) / 20


def _branches(a, b, share=1.0):
    return (3 + (a - b) ** 2 / 10 - (a + b).abs() / 2**0.5).minimum(7 / 2**0.5 - (a - share * b).abs())


def _oscillator(m, c1, c2, r, t, force, lag=0.0):
    return 3 * r - (2 * force * (((c1 + c2) / m).sqrt() * t / 2 - lag).sin() / (c1 + c2)).abs()


def _roof(q, length, steel, concrete, E_s, E_c, first=1.0, second=1.0):
    return 0.03 - q * length**2 / 2 * (first * 3.81 / (concrete * E_c) + second * 1.13 / (steel * E_s))


def published_pairs():
    """Those of Yi, Wu, Zhou, Cheng, Ling and Liu (2021): a problem, both models, the coarse cost and the true index."""
    oscillator = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.1), (1, 0.1)]
    roof = [(2e4, 2e3), (13.5, 0.5), (9.82e-4, 6e-5), (0.04, 0.008), (1.2e11, 1.2e10), (3e10, 3e9)]

    def wavy(a, b):
        return _multimodal(a, b) - (5 * a / 22 + 5 * b / 44 + 5 / 4).sin()

    return {
        "multimodal": _pair([(1.5, 1), (2.5, 1)], _multimodal, wavy, 5, 3.131e-2),
        "four branches": _pair([(0, 1)] * 2, _branches, lambda *x: _branches(*x, 0.9), 5, 2.226e-3),
        "oscillator": _pair(oscillator, _oscillator, lambda *x: _oscillator(*x, 0.1), 10, 2.41e-3),
        "roof truss": _pair(roof, _roof, lambda *x: _roof(*x, 1.2, 0.8), 10, 7.17e-2),
    }
