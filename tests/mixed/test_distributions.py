"""Each distribution against scipy, and its derivatives against finite differences."""

import numpy as np
import pytest
from scipy import special, stats

from r_compare.cases.mixed_families import simulated
from statera.mixed.engine.likelihoods.program import Programs
from statera.mixed.engine.likelihoods.rows import FormulaRows, KernelRows, row_derivatives
from statera.mixed.families import symbolic as sym
from statera.mixed.families.distributions import DISTRIBUTIONS
from statera.mixed.families.family import KERNEL_CODES, Family
from statera.mixed.families.links import LINKS
from statera.mixed.prediction.moments import RowDistributions
from statera.mixed.response import Response

# The ordinal, Tweedie and t families have further constants, and are in test_families.py.
PUBLIC = {
    name: each
    for name, each in DISTRIBUTIONS.items()
    if each.is_public and not each.constants and name != "ordinal"
}
PAIRS = [(name, link) for name, each in PUBLIC.items() for link in each.links]


def setting(name, link, n=40, plain=False):
    """A response with every predictor that the family can have, and values for them."""
    each, rng = PUBLIC[name], np.random.default_rng(1)
    modelled = () if plain else ("zi",) * (name != "gaussian") + ("disp",) * bool(each.power)
    data = simulated(name, link, n, groups=4, zeros="zi" in modelled)
    trials = data["size"].to_numpy(float) if each.support == "trials" else None
    weights = data["w"].to_numpy() * (1 if trials is None else trials)
    response = Response(Family(name, link, modelled), data["y"].to_numpy(float), weights, trials)
    typical = np.median(response.y[response.y > 0]) * rng.uniform(0.8, 1.2, n)
    etas = [LINKS[link].predictor(typical), *(rng.normal(size=n) for _ in modelled)]
    return response, np.array(etas)


def scipy_law(name, mu, d, trials):
    return {
        "binomial": lambda: stats.binom(trials, mu),
        "beta_binomial": lambda: stats.betabinom(trials, mu * d, (1 - mu) * d),
        "beta": lambda: stats.beta(mu * d, (1 - mu) * d),
        "poisson": lambda: stats.poisson(mu),
        "negative_binomial": lambda: stats.nbinom(d, d / (d + mu)),
        "nbinom1": lambda: stats.nbinom(mu / d, 1 / (1 + d)),
        "gamma": lambda: stats.gamma(d, scale=mu / d),
        "inverse_gaussian": lambda: stats.invgauss(mu / d, scale=d),
        "gaussian": lambda: stats.norm(mu, np.sqrt(d)),
    }[name.removeprefix("truncated_")]()


def scipy_values(response, etas):
    family, y, w, trials = response.family, response.y, response.weights, response.trials
    named = dict(zip(family.predictors, etas, strict=True))
    mu, d = family.mean(etas[0]), np.exp(named.get("disp", 0.0))
    if family.name == "gaussian":
        return scipy_law("gaussian", mu, d / w, None).logpdf(y)
    if trials is not None:
        y, w, trials = np.rint(y * trials), w / trials, trials.astype(int)
    law, zero = scipy_law(family.name, mu, d, trials), special.expit(named["zi"])
    own = law.pmf(y) if family.is_discrete else law.pdf(y)
    if family.name.startswith("truncated") or not family.is_discrete:
        own = np.where(y > 0, own / law.sf(0), 0)
    return w * np.log(zero * (y == 0) + (1 - zero) * own)


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_value_and_three_derivatives(name, link):
    response, etas = setting(name, link)
    values, score, weight = row_derivatives(response, etas)
    np.testing.assert_allclose(values, scipy_values(response, etas), rtol=1e-10)
    rows = FormulaRows(response, list(range(len(etas))))
    rows.load(list(etas), 1.0)
    rows.evaluate(final=True)
    leverage = np.random.default_rng(0).normal(size=weight.shape)
    for k, unit in enumerate(np.eye(len(etas))):
        step = 1e-6 * unit[:, None]
        up, down = (row_derivatives(response, etas + h) for h in (step, -step))
        slopes = [(a - b) / 2e-6 for a, b in zip(up, down, strict=True)]
        third = score[k] - 0.5 * (slopes[2] * leverage).sum(axis=(0, 1))
        pairs = (score[k], slopes[0]), (-weight[k], slopes[1]), (rows.by_random(leverage)[k], third)
        for ours, numerical in pairs:
            np.testing.assert_allclose(ours, numerical, 1e-6, 1e-6 * np.abs(numerical).max())


@pytest.mark.parametrize(("name", "link"), KERNEL_CODES)
def test_written_out_kernels_equal_the_formulas(name, link):
    response, etas = setting(name, link, plain=True)
    found, extra = [], np.random.default_rng(0).random((2, 1, 40))
    for rows in (KernelRows(response), FormulaRows(response, [0])):
        rows.load(list(etas), 0.7 if response.family.has_scale else 1.0)
        value = rows.evaluate(final=True)
        by_eta = rows.by_random(extra[:1])
        by_scale = rows.by_inputs(by_eta, extra[:1], extra[1])[1]
        found.append([value, rows.score, rows.weight, rows.curvature, by_eta, by_scale])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def derivatives(function, x, count=0.0):
    point, data = sym.variable("x"), sym.variable("count")
    outputs = [function(point, data)]
    for _ in range(3):
        outputs.append(sym.derivative(outputs[-1], point))
    programs = Programs([[data], [], [point]], outputs, 1)
    table = np.zeros((programs.height, len(x)))
    table[0], table[1] = count, x
    for program in (*programs.prepare, programs.full):
        program.run(table)
    return table[2:6]


def test_log_gamma():
    x = np.geomspace(1e-6, 1e9, 300)
    expected = [special.gammaln(x), *(special.polygamma(k, x) for k in range(3))]
    np.testing.assert_allclose(derivatives(lambda x, _: sym.lgamma(x), x), expected, 1e-9, 1e-12)


@pytest.mark.parametrize("count", [0, 1, 5, 12, 13, 4000])
def test_rising_factorial_is_exact_at_any_size(count):
    log_size = np.linspace(-12, 90, 35)
    ratio = np.arange(count)[:, None] / np.exp(log_size)
    r = ratio / (1 + ratio)
    expected = np.sum([np.log1p(ratio), -r, r * (1 - r), -r * (1 - r) * (1 - 2 * r)], axis=1)
    found = derivatives(sym.log_rising, log_size, count)
    np.testing.assert_allclose(found, expected, 1e-10, 1e-14 * (1 + count))


def test_log1p_ratio_is_smooth_through_zero():
    x, (nodes, weights) = np.linspace(-0.5, 0.5, 201), special.roots_sh_legendre(40)
    integrands = [(-nodes) ** k / (1 + np.outer(x, nodes)) ** (k + 1) for k in range(4)]
    expected = [special.factorial(k) * each @ weights for k, each in enumerate(integrands)]
    np.testing.assert_allclose(derivatives(lambda x, _: sym.log1p_ratio(x), x), expected, 1e-9)


@pytest.mark.parametrize("name", PUBLIC)
def test_draws_and_moments_follow_the_distribution(name):
    n, each = 20_000, PUBLIC[name]
    mu, link = (0.3, "logit") if name.startswith("b") else (0.9, "log")
    etas = {"mean": np.full(n, LINKS[link].predictor(mu)), "disp": np.full(n, np.log(1.5))}
    laws, trials = (
        RowDistributions(Family(name, link), etas, 1.0),
        7 if each.support == "trials" else 1,
    )
    y = laws.draw(np.random.default_rng(0), np.full(n, float(trials))) * trials
    law = scipy_law(name, mu, 1.5, trials)
    kept = law.sf(0) if name.startswith("truncated") else 1
    cuts = np.unique(np.quantile(y, [0.1, 0.5, 0.8, 0.97])) + 1e-9
    assert np.abs((y[:, None] > cuts).mean(axis=0) - law.sf(cuts) / kept).max() < 0.011
    mean = law.mean() / kept
    assert laws.predict("response")[0] * trials == pytest.approx(mean)
    assert laws.variance(trials)[0] * trials == pytest.approx(law.moment(2) / kept - mean**2)


@pytest.mark.parametrize("link", LINKS)
def test_links_invert_and_have_the_right_slope(link):
    family, mu = Family("gaussian", link), np.array([0.05, 0.4, 0.9])
    eta = family.predictor(mu)
    np.testing.assert_allclose(family.mean(eta), mu)
    numerical = (family.mean(eta + 1e-6) - family.mean(eta - 1e-6)) / 2e-6
    np.testing.assert_allclose(family.mean_slope(eta), numerical, rtol=1e-6)
