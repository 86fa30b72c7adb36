"""The 26 problems of the TNO black-box reliability challenge and of otbenchmark (github.com/openturns/otbenchmark).

Each is its input laws, a function of one run that fails below zero, and its probability of failure from a large sample.
"""

from math import exp, hypot, log1p, pi, sin, sqrt

from scipy import stats
from scipy.stats import norm as normal

R2, EULER = sqrt(2), 0.5772156649015329
U = normal(0, 1)


def lognormal(mean, std):
    return stats.lognorm(sqrt(log1p((std / mean) ** 2)), scale=mean / hypot(1, std / mean))


def gumbel(mean, std):
    return stats.gumbel_r(mean - EULER * std * sqrt(6) / pi, std * sqrt(6) / pi)


def rp38(x):
    web = x[3] ** 2 - 4 * x[4] * x[5] * x[6] ** 2 + x[3] * (x[5] + 4 * x[4] + 2 * x[5] * x[6])
    return 15.59e4 - x[0] * x[1] ** 3 / (2 * x[2] ** 3) * web / (x[3] * x[4] * (x[3] + x[5] + 2 * x[5] * x[6]))


def rp55(x):
    apart = abs(x[0] - x[1])
    return min(0.2 + 0.6 * apart**4 - apart / R2, 5 / R2 - 2.2 - apart)


def rp60(x):
    load = x[4]
    return min(x[0] - load, max(min(x[1:4]) - load / 2, min(x[1:3]) - load, x[3] - load))


def rp91(x):
    a, b, c, d, e = x
    first = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2 + d**2 / 54
    first -= b * c + 0.106 * b * d + 0.11 * c * d
    return min(first, 84000 * a / max(sqrt(c**2 + d**2 - c * d + 3 * e**2), abs(d)) - 1)


def rp110(x):
    return min(0.85 - 0.1 * x[0] if x[0] <= 3.5 else 4 - x[0], 2.3 - x[1] if x[1] <= 2 else 0.5 - 0.1 * x[1])


def four_branch(x):
    return min(3 + 0.1 * (x[0] - x[1]) ** 2 - abs(x[0] + x[1]) / R2, 7 / R2 - abs(x[0] - x[1]))


PROBLEMS = {
    "RP8": (
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        7.9051e-4,
    ),
    "RP14": (
        [stats.uniform(70, 10), normal(39, 0.1), gumbel(1500, 350), normal(400, 0.1), normal(250e3, 35e3)],
        lambda x: x[0] - 32 / (pi * x[1] ** 3) * hypot(x[2] * x[3] / 4, x[4]),
        7.7187e-4,
    ),
    "RP22": ([U] * 2, lambda x: 2.5 - sum(x) / R2 + 0.1 * (x[0] - x[1]) ** 2, 4.2069e-3),
    "RP24": ([normal(10, 3)] * 2, lambda x: 2.5 - 0.2357 * (x[0] - x[1]) + 0.00463 * (sum(x) - 20) ** 4, 2.8632e-3),
    "RP25": ([U] * 2, lambda x: max(x[0] ** 2 - 8 * x[1] + 16, 32 - 16 * x[0] + x[1]), 4.1502e-5),
    "RP28": ([normal(78064, 11710), normal(0.0104, 0.00156)], lambda x: x[0] * x[1] - 146.14, 1.4533e-7),
    "RP31": ([U] * 2, lambda x: 2 - x[1] + 256 * x[0] ** 4, 3.2288e-3),
    "RP33": ([U] * 3, lambda x: min(3 * sqrt(3) - sum(x), 3 - x[2]), 2.5753e-3),
    "RP35": (
        [U] * 2,
        lambda x: min(2 - x[1] + exp(-0.1 * x[0] ** 2) + (0.2 * x[0]) ** 4, 4.5 - x[0] * x[1]),
        3.4779e-3,
    ),
    "RP38": ([normal(mean, 0.1 * mean) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], rp38, 8.0657e-3),
    "RP53": (
        [normal(1.5, 1), normal(2.5, 1)],
        lambda x: sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        3.1322e-2,
    ),
    "RP54": ([stats.expon()] * 20, lambda x: sum(x) - 8.951, 9.9060e-4),
    "RP55": ([stats.uniform(-1, 2)] * 2, rp55, 5.6001e-1),
    "RP57": (
        [U] * 2,
        lambda x: min(max(3 - x[0] ** 2 + x[1] ** 3, 2 - x[0] - 8 * x[1]), (x[0] + 3) ** 2 + (x[1] + 3) ** 2 - 4),
        2.8234e-2,
    ),
    "RP60": (
        [lognormal(mean, 0.1 * mean) for mean in (2200, 2100, 2300, 2000)] + [lognormal(1200, 480)],
        rp60,
        4.4839e-2,
    ),
    "RP63": ([U] * 100, lambda x: 0.1 * sum(v * v for v in x[1:]) - 4.5 - x[0], 3.7694e-4),
    "RP75": ([U] * 2, lambda x: 3 - x[0] * x[1], 9.8196e-3),
    "RP77": ([normal(10, 0.5), U, normal(4, 1)], lambda x: x[0] - x[1] - x[2] if x[2] <= 5 else x[2] - x[1], 2.6908e-7),
    "RP89": ([U] * 2, lambda x: min(8 - x[0] ** 2, 6 - x[0] / 5) - x[1], 5.4705e-3),
    "RP91": (
        [normal(0.07433, 0.005), normal(0.1, 0.01), normal(13, 60), normal(4751, 48), normal(-684, 11)],
        rp91,
        7.0107e-4,
    ),
    "RP107": ([U] * 10, lambda x: 5 * sqrt(10) - sum(x), 2.8665e-7),
    "RP110": ([U] * 2, rp110, 3.1859e-5),
    "RP111": ([U] * 2, lambda x: 12.5 - abs(x[0] * x[1]), 8.0351e-7),
    "four_branch": ([U] * 2, four_branch, 2.2279e-3),
    "r_minus_s": ([normal(4, 1), normal(2, 1)], lambda x: x[0] - x[1], 7.8655e-2),
    "axial_beam": ([lognormal(300, 30), normal(75e3, 5e3)], lambda x: x[0] - x[1] / (100 * pi), 2.9203e-2),
}
