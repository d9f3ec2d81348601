"""Slow, literal versions of the network computations."""

import itertools

import numpy as np
import pandas as pd

import statera as st


def random_network(rng, n, directed=False, density=0.3):
    weights = rng.uniform(0.2, 3, (n, n)) * (rng.random((n, n)) < density)
    weights = weights * (1 - np.eye(n)) if directed else np.triu(weights, 1) + np.triu(weights, 1).T
    return st.Network.from_adjacency(weights, [f"n{i}" for i in range(n)])


def stage_distances(net, stage):
    """Min-plus powers of the distance matrix; infinite outside the stage."""
    direct = net.distances().toarray()
    direct[direct == 0] = np.inf
    walk = np.where(np.eye(len(direct)), 0, np.inf)
    earlier = np.zeros_like(direct, dtype=bool)
    for _ in range(stage):
        earlier |= np.isfinite(walk)
        walk = (walk[:, :, None] + direct[None]).min(axis=1)
    return np.where(earlier, np.inf, walk)


def normalised(weights):
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def stage_weights(net, stage):
    return normalised(1 / stage_distances(net, stage))


def path(n, **options):
    edges = pd.DataFrame(itertools.pairwise(range(n)), columns=["from", "to"])
    return st.Network.from_edges(edges, **options)


def design(y, net, stages, global_alpha=True, groups=None, exog=(), exog_lags=()):
    """Response and design, one row at a time, from the model's equation."""
    (n_times, n), start = y.shape, max([len(stages), *exog_lags])
    weights = [stage_weights(net, r + 1) for r in range(max(stages))]
    rows = []
    for i, t in itertools.product(range(n), range(start, n_times)):
        row = []
        for lag, depth in enumerate(stages, 1):
            past = y[t - lag]
            row += [past[i]] if global_alpha else list(np.where(np.arange(n) == i, past[i], 0))
            row += [
                (normalised(w * ~np.isnan(past)) @ np.nan_to_num(past))[i] for w in weights[:depth]
            ]
        row += [
            x[t - k, i] for x, most in zip(exog, exog_lags, strict=True) for k in range(most + 1)
        ]
        if groups is not None:
            row = [v if groups[i] == g else 0 for g in dict.fromkeys(groups) for v in row]
        rows.append(row)
    return y[start:].T.ravel(), np.array(rows)


def lag_matrices(fit):
    """Dense autoregressive matrices of an ungrouped fit."""
    return [
        np.diag(fit.alphas[lag])
        + sum(fit.params[f"beta{lag}.{r}"] * stage_weights(fit.network, r) for r in range(1, s + 1))
        for lag, s in enumerate(fit.stages, 1)
    ]


def nacf(y, net, lag, stage, depth):
    c = np.nan_to_num(y - np.nanmean(y, axis=0))
    weights = [stage_weights(net, r + 1) for r in range(depth)]
    above = below = 0
    for t in range(len(y)):
        present = ~np.isnan(y[[t, t + lag] if t + lag < len(y) else [t]]).any(axis=0)
        now = [normalised(w * present) for w in weights]
        below += (1 + (stage > 0) * np.sqrt((sum(now) ** 2).sum(axis=0).max())) * c[t] @ c[t]
        if t + lag < len(y):
            above += c[t + lag] @ (c[t] + (now[stage - 1] @ c[t] if stage else 0))
    return above / below
