"""A copula leaves each law as it is, also far in the tails."""

import numpy as np
import pytest
import pyvinecopulib as pv
from flawed_laws import CLIP, Gaussian, pair
from scipy import special, stats
from support import assess, double, random

import botorch_qrbdo as qr
from botorch_qrbdo._problem.laws.inputs import BaseSample
from botorch_qrbdo._problem.problem import spec_of


def joined(copula, k=2, **target):
    names = tuple("xyzuvw"[:k])
    return qr.Problem(
        environment=dict.fromkeys(names, qr.Normal(mean=0, std=1)),
        copulas={names: copula},
        constraints={"g": qr.Constraint(upper=3.8, **target)},
    )


def values_at(problem, scores):
    return BaseSample(spec_of(problem).law, double(scores)).at(double([])).numpy()


def vine(*trees, order):
    return pv.Vinecop.from_structure(structure=pv.DVineStructure(order), pair_copulas=list(trees))


def wide_sample(k, n):
    """Independent scores that reach the far tails, and their weights."""
    scores = 3 * stats.norm.ppf(stats.qmc.Sobol(k, rng=1).random(n))
    return scores, np.prod(stats.norm.pdf(scores) / stats.norm.pdf(scores, 0, 3), axis=1) / n


def tail_indices(problem, level, k=2, n=2**15):
    scores, weights = wide_sample(k, n)
    values = values_at(problem, scores)
    return stats.norm.isf([weights @ (side * values > level) for side in (-1, 1)])


@pytest.mark.parametrize(
    "copula",
    [
        pair("gaussian", 0.9),
        pair("student", 0.5, 3),
        pair("clayton", 28, rotation=90),
        pair("frank", 35),
        pair("gumbel", 2),
        pair("gumbel", 50, rotation=180),
        pair("joe", 30, rotation=270),
        pair("bb1", 7, 7),
        pair("bb6", 6, 8, rotation=90),
        pair("bb8", 8, 1, rotation=180),
        pair("tawn", 0.5, 0.8, 3, rotation=270),
        *(pair("bb7", 4.5, 2, rotation=rotation) for rotation in (0, 90, 180, 270)),
        vine([pair("bb7", 6, 25, rotation=90)], order=[1, 2]),
    ],
    ids=lambda copula: f"{copula.family.name} {copula.rotation}" if isinstance(copula, pv.Bicop) else "vine",
)
def test_every_family_keeps_both_tails_of_both_laws(copula):
    problem = joined(copula)
    for level in (3.8, 5.5):
        np.testing.assert_allclose(tail_indices(problem, level), level, atol=0.06)


@pytest.mark.parametrize(
    ("copula", "theta"), [(pair("gumbel", 2), 2), (pair("bb6", 1, 3), 3), (pair("bb7", 4.5, 2), 4.5)]
)
def test_the_far_tail_follows_the_limit_of_extreme_value_theory(copula, theta):
    scores = np.array([[5.0, 2.0], [5.5, -1.0]])
    # In the limit, P(V <= v | U = u) = (1 + r^theta)^(1 / theta - 1), where r = (1 - v) / (1 - u).
    ratios = (stats.norm.cdf(scores[:, 1]) ** (theta / (1 - theta)) - 1) ** (1 / theta)
    expected = stats.norm.isf(ratios * stats.norm.sf(scores[:, 0]))
    np.testing.assert_allclose(values_at(joined(copula), scores)[:, 1], expected, atol=2e-3)


def test_a_vine_keeps_the_tails_of_all_its_laws():
    copula = vine([pair("bb7", 4.5, 2), pair("bb8", 6, 1, rotation=270)], [pair("joe", 1.5)], order=[2, 3, 1])
    np.testing.assert_allclose(tail_indices(joined(copula, 3), 4.5, k=3, n=2**14), 4.5, atol=0.1)


@pytest.mark.parametrize("trees", [2, 4])
def test_a_vine_keeps_the_librarys_values_where_they_are_right(trees):
    kinds = [("gumbel", 1.5), ("tawn", 0.4, 0.9, 2), ("clayton", 1), ("bb7", 1.3, 0.5)]
    pairs = [[pair(*kinds[(t + e) % 4], rotation=90 * e) for e in range(4 - t)] for t in range(4)]
    copula = pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(5, seeds=[1]), pair_copulas=pairs)
    copula.truncate(trees)
    u = 0.1 + 0.8 * random(50, 5).numpy()
    mended = spec_of(joined(copula, 5)).law.blocks[0].copula
    np.testing.assert_allclose(mended.inverse_rosenblatt(u), copula.inverse_rosenblatt(u), rtol=1e-14)
    np.testing.assert_allclose(mended.rosenblatt(copula.inverse_rosenblatt(u)), u, atol=1e-6)


@pytest.mark.parametrize("k", [2, 3, 5])
def test_a_users_copula_is_mended_by_its_forward_transform(k):
    copula, scores = Gaussian(k, inverse_clip=CLIP), np.vstack([6 * np.eye(k), -5.5 * np.eye(k)])
    np.testing.assert_allclose(values_at(joined(copula, k), scores), scores @ copula.factor.T, atol=1e-3)


@pytest.mark.parametrize("copula", [Gaussian(3), Gaussian(3, 1e-10, 1e-10), Gaussian(3, forward_clip=CLIP)])
def test_a_users_right_inverse_keeps_its_values_to_the_bit(copula):
    scores = 6 * (2 * random(200, 3).numpy() - 1) / 3**0.5
    expected = special.ndtri(copula.inverse_rosenblatt(np.asfortranarray(special.ndtr(scores))))
    assert np.array_equal(values_at(joined(copula, 3), scores), expected)


@pytest.mark.parametrize("edge", [pair("gaussian", 0.3), pair("clayton", 8, rotation=90), pair("gumbel", 3)])
def test_a_right_copula_that_is_cut_off_only_past_every_index_is_accepted(edge):
    problem = joined(Wrapped(vine([edge, edge], [edge], order=[2, 3, 1])), 3)
    assert problem.augmented_space.bounds[1].tolist() == [6.5] * 3


class ClipsItsCondition:
    """Each score can be reached, but the second follows the first only so far."""

    def rosenblatt(self, u):
        x, y = special.ndtri(u).T
        return special.ndtr(np.column_stack([x, (y - 0.8 * x.clip(-3.7, 3.7)) / 0.6]))

    def inverse_rosenblatt(self, u):
        x, w = special.ndtri(u).T
        return special.ndtr(np.column_stack([x, 0.8 * x.clip(-3.7, 3.7) + 0.6 * w]))


class Wrapped:
    def __init__(self, copula):
        self.copula = copula

    def rosenblatt(self, u):
        return self.copula.rosenblatt(u)

    def inverse_rosenblatt(self, u):
        return self.copula.inverse_rosenblatt(u)


@pytest.mark.parametrize(
    ("copula", "k"),
    [
        (Gaussian(2, CLIP, CLIP), 2),
        (Gaussian(5, CLIP, CLIP), 5),
        (ClipsItsCondition(), 2),
        (Wrapped(vine([pair("bb7", 3, 2)], order=[2, 1])), 2),
    ],
)
def test_a_copula_that_cannot_be_mended_is_refused_only_where_it_is_needed(copula, k):
    problem = joined(copula, k, beta=2)
    with pytest.raises(ValueError, match=r"copula of \('x', 'y'.*saturates: it takes '.' past"):
        assess(problem, pytest.fail)


@pytest.mark.slow
def test_a_study_finds_the_index_past_the_score_at_which_the_library_saturates():
    result = assess(joined(pair("bb7", 4.5, 2)), lambda x, y: y)
    assert result.converged and result.constraints["g"].beta == pytest.approx(3.8, abs=0.03)
