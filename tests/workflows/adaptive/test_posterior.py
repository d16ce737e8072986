"""The regression, on data that are drawn from its own prior: its probabilities must then be exact."""

import numpy as np
from scipy import stats

from spingraph_ext.workflows.adaptive.posterior import Hypotheses, draw


def test_the_truth_falls_evenly_among_the_draws():
    random, groups, observed = np.random.default_rng(1), np.array([0, 1, 2, 3, 4, 5, 5, 6]), np.arange(6)
    widths = Hypotheses(np.array([[1, 0.1, 0.1], [1, 1, 1]]), np.array([0.05, 0.5]), np.array([0.01, 0.1]))
    places = []
    for _ in range(300):
        h, features = random.integers(2), random.normal(size=(8, 3))
        misfit = widths.shared[h] * random.normal(size=7)[groups] + widths.own[h] * random.normal(size=8)
        energies = 50 + random.lognormal(0, 3) * (features @ (widths.couplings[h] * random.normal(size=3)) + misfit)
        draws = draw(widths, features, groups, observed, energies[observed])
        assert np.allclose(draws.energies[:, observed], energies[observed])
        places.append((draws.energies[:, 6:] < energies[6:]).mean(axis=0))
    assert all(stats.kstest(one, "uniform").pvalue > 0.01 for one in np.transpose(places))


def test_held_out_errors_equal_those_of_a_fit_without_the_run():
    random, states = np.random.default_rng(2), np.arange(6)
    widths = Hypotheses(np.ones((1, 2)), np.array([0.3]), np.array([0.1]))
    features, energies = random.normal(size=(6, 2)), random.normal(size=6)
    without_last = draw(widths, features, states, states[:-1], energies[:-1]).energies[:, -1]
    held_out = draw(widths, features, states, states, energies).held_out
    assert abs(energies[-1] - np.median(without_last) - held_out[-1]) < 0.05
