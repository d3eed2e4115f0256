"""Both distances against brute force on awkward inputs, and the solver's failures."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from mfm.analysis import distances
from mfm.analysis.distances import compare, energy_distance, wasserstein

SHAPES = {
    "plain": lambda x: x,
    "duplicates": np.round,
    "one place": np.zeros_like,
    "collinear": lambda x: x[:, :1] * np.ones_like(x),
    "heavy tails": lambda x: x**5,
    "far clusters": lambda x: x + 1e4 * (np.arange(len(x)) % 2)[:, None],
    "single precision": lambda x: (x + 4e6).astype(np.float32),
}


def dense(a, b, p, power=1):
    return ot.emd2(p / p.sum(), [], cdist(a, b) ** power, numItermax=10**7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_against_brute_force(shape):
    rng = np.random.default_rng(0)
    for n, m in [(1, 1), (1, 7), (7, 1), (3, 400), (400, 3), (200, 200), (310, 170)]:
        d = rng.choice([1, 2, 5, 40])
        a, b = SHAPES[shape](rng.normal(size=(n, d))), SHAPES[shape](2 * rng.normal(size=(m, d)))
        uneven = np.r_[1, rng.random(n - 1) ** 8 * rng.integers(2, size=n - 1)]
        tolerance = 1e-9 * float(np.ptp(np.r_[a, b], axis=0).max()) + 1e-15
        for w in (np.ones(n), uneven):
            p = w / w.sum()
            energy = 2 * p @ cdist(a, b).mean(1) - p @ cdist(a, a) @ p - cdist(b, b).mean()
            assert wasserstein(a, b, weights=w) == pytest.approx(dense(a, b, w), abs=tolerance)
            assert energy_distance(a, b, weights=w) == pytest.approx(energy, abs=tolerance)


@pytest.fixture
def clouds():
    rng = np.random.default_rng(1)
    return rng.normal(size=(300, 3)), rng.normal(size=(250, 3)) ** 2


@pytest.fixture
def no_guess(monkeypatch):
    def staircase(a, b, p, q, power):
        return distances._draw_pairs(np.eye(len(a), len(b)) + 1e-30, p, q), np.zeros(len(b))

    monkeypatch.setattr(distances, "_guess", staircase)


@pytest.mark.parametrize("power", [1, 2])
def test_a_useless_guess_still_gives_the_optimum(clouds, no_guess, power):
    a, b = clouds
    p = np.full(300, 1 / 300)
    plan = distances.transport(a, b, p, power).toarray()
    np.testing.assert_allclose(np.r_[plan.sum(1) * 300, plan.sum(0) * 250], 1)
    assert (plan * cdist(a, b) ** power).sum() == pytest.approx(dense(a, b, p, power), abs=1e-9)


@pytest.mark.parametrize("limit", ["_MAX_ROUNDS", "_MAX_PIVOTS"])
def test_stopping_short_is_an_error(clouds, no_guess, monkeypatch, limit):
    monkeypatch.setattr(distances, limit, 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        wasserstein(*clouds)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_do_not_fit_a_double(clouds, unit):
    a, b = clouds
    np.testing.assert_allclose(np.divide(compare(a * unit, b * unit)[:2], unit), compare(a, b)[:2])


@pytest.mark.parametrize("distance", [wasserstein, energy_distance])
def test_refusals(distance):
    x = np.zeros((2, 1))
    for n, m in [(15_000, 15_000), (1, 30_001)]:
        with pytest.raises(ValueError, match="too many"):
            distance(np.zeros((n, 1)), np.zeros((m, 1)))
    for weights in ([1], [0, 0], [-1, 2], [np.nan, 1]):
        with pytest.raises(ValueError, match="weights"):
            distance(x, x, weights=weights)
    with pytest.raises(ValueError, match="dimensions"):
        distance(x, x.T)
    with pytest.raises(ValueError, match="NaN"):
        distance(x, x + np.nan)
