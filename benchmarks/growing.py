"""Grows the prior's trees with LightGBM and scikit-learn, and packs them as the package reads them."""

import lightgbm
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor

from spingraph_ext.search.ranking.trees import LEAF, Trees

COMMON = {"num_threads": 1, "verbose": -1, "max_bin": 63, "deterministic": True, "force_col_wise": True}


def grow(rows, targets, weights, rounds, start=None, **settings):
    data = lightgbm.Dataset(rows, targets, weight=weights, init_score=start, params=COMMON)
    return lightgbm.train(COMMON | settings, data, rounds)


def from_booster(booster, names):
    def opened(node):
        if "leaf_value" in node:
            return [node["leaf_value"]]
        return node["split_feature"], node["threshold"], node["left_child"], node["right_child"]

    return _packed(
        [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]], opened, names, 2**-11, np.int16
    )


def grow_forest(rows, targets, weights, names, count, emphasis):
    """Extremely randomised trees, whose mean predicts several targets from -1 to 1. `emphasis` weighs the targets."""
    forest = ExtraTreesRegressor(count, min_samples_leaf=2, max_features=0.3, random_state=0)
    forest.fit(rows, targets * emphasis, weights)
    arrays = [
        (tree.children_left, tree.children_right, tree.feature, tree.threshold, tree.value[:, :, 0] / emphasis / count)
        for tree in (one.tree_ for one in forest.estimators_)
    ]

    def opened(node):
        tree, place = node
        left, right, columns, thresholds, values = arrays[tree]
        if left[place] < 0:
            return list(values[place])
        return columns[place], thresholds[place], (tree, left[place]), (tree, right[place])

    return _packed([(tree, 0) for tree in range(count)], opened, names, 1 / (8 * count), np.int8)


def _packed(roots, opened, names, unit, integers):
    """`opened` gives a leaf's values as a list, and a fork as (column, threshold, first child, second child)."""
    columns, thresholds, values, waiting = [], [], [], list(roots)
    for node in map(opened, waiting):
        if isinstance(node, list):
            columns.append(LEAF)
            values.append(node)
        else:
            columns.append(node[0])
            thresholds.append(node[1])
            waiting += node[2:]
    # Half precision must not carry a threshold across a round input, such as 0 or a count: it is rounded down.
    rounded = np.array(thresholds, np.float16)
    rounded = np.where(rounded > thresholds, np.nextafter(rounded, np.float16(-np.inf)), rounded)
    steps = np.rint(np.array(values) / unit).astype(integers)
    return Trees(np.array(names), np.array(columns, np.uint8), rounded, steps, np.array(unit))


class Lists:
    """Candidates in lists, one list for each request. The loss is -ln of the chance that a list gives its hits."""

    def __init__(self, sizes, hits, weights):
        self.starts, self.owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.hits, self.weights = hits, weights

    def chances(self, scores):
        raised = np.exp(scores - np.maximum.reduceat(scores, self.starts)[self.owner])
        return raised / np.add.reduceat(raised, self.starts)[self.owner]

    def loss(self, scores):
        """The loss, its slope for each score, and a positive estimate of its curvature."""
        chances = self.chances(scores)
        of_hits = np.add.reduceat(chances * self.hits, self.starts) + 1e-12
        weights = self.weights[self.owner]
        slopes = weights * chances * (1 - self.hits / of_hits[self.owner])
        return -self.weights @ np.log(of_hits), slopes, weights * chances * (1 - chances) + 1e-6


def fit_linear(rows, lists, penalty=3.0):
    """The weights of the columns, with a Gaussian prior on them in units of each column's spread within lists."""
    means = np.add.reduceat(rows, lists.starts) / np.bincount(lists.owner)[:, None]
    centred = rows - means[lists.owner].astype(rows.dtype)
    spreads = centred.std(0) + 1e-3
    centred /= spreads

    def loss(weights):
        value, slopes, _ = lists.loss((centred @ weights.astype(rows.dtype)).astype(float))
        return value + penalty * weights @ weights / 2, slopes.astype(rows.dtype) @ centred + penalty * weights

    return minimize(loss, np.zeros(rows.shape[1]), jac=True, method="L-BFGS-B", options={"maxiter": 60}).x / spreads


def grow_on_lists(rows, lists, start, rounds, **settings):
    """Trees that add to the scores `start`."""
    return grow(rows, lists.hits, None, rounds, start, objective=lambda scores, _: lists.loss(scores)[1:], **settings)


def fit_logistic(rows, outcomes, scales=1.0, penalty=0.3):
    """The weights for which `scales` × expit(rows @ weights) is the chance of each outcome."""

    def loss(weights):
        chances = (scales * expit(rows @ weights)).clip(1e-6, 1 - 1e-6)
        return penalty * weights @ weights / 2 - np.log(np.where(outcomes, chances, 1 - chances)).sum()

    return minimize(loss, np.zeros(rows.shape[1])).x
