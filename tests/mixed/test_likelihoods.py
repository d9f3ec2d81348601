"""Each kernel against its dense twin, and each gradient against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy import special, stats

from statera.mixed.engine.likelihoods.collapsed import Collapsed
from statera.mixed.engine.likelihoods.laplace import Laplace
from statera.mixed.engine.likelihoods.linear import Linear
from statera.mixed.engine.likelihoods.quadrature import Quadrature
from statera.mixed.engine.search.optimise import Search
from statera.mixed.engine.search.plain import fit_plain
from statera.mixed.engine.search.start import starting_point
from statera.mixed.engine.solvers.system import System
from statera.mixed.families.family import KERNEL_CODES, Family
from statera.mixed.formula.design import Grouping
from statera.mixed.response import Response
from tests.mixed import twins

UNBOUNDED = [pair for pair in KERNEL_CODES if not Family(*pair).is_bounded]


def setting(formula, family, link=None, **options):
    data = twins.grouped(family, link, **{"n": 90, "groups": 6} | options)
    problem = twins.make_problem(
        formula, data, family, link, "size" if family == "binomial" else "w"
    )
    point = starting_point(problem, fit_plain(problem))
    for loading in problem.loadings(point):
        loading += 0.2 * loading[0, 0] * np.tri(len(loading))
    return problem, point


def check_gradient(likelihood, point, entries=slice(None)):
    numerical = twins.numerical_gradient(lambda at: likelihood.evaluate(at)[0], point)
    np.testing.assert_allclose(
        likelihood.evaluate(point)[1][entries], numerical[entries], 2e-5, 2e-5
    )


@pytest.mark.parametrize(("family", "link"), KERNEL_CODES)
def test_sparse_laplace(family, link):
    problem, point = setting("y ~ x + (x | g) + (1 | h) + (1 | g:f)", family, link)
    assert Laplace(problem).evaluate(point)[0] == pytest.approx(
        twins.laplace(problem, point), abs=1e-5
    )
    check_gradient(Laplace(problem), point)


@pytest.mark.parametrize(("family", "link"), KERNEL_CODES)
def test_one_node_is_laplace(family, link):
    problem, point = setting("y ~ x + (x + w | g)", family, link)
    for ours, theirs in zip(
        Quadrature(problem, 1).evaluate(point), Laplace(problem).evaluate(point), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("family", "link"), UNBOUNDED)
@pytest.mark.parametrize("effects", ["1", "x", "x + w"])
def test_quadrature_gradient_is_exact_with_few_nodes(family, link, effects):
    problem, point = setting(f"y ~ x + ({effects} | g)", family, link)
    check_gradient(Quadrature(problem, 2), point)


@pytest.mark.parametrize(("family", "link"), UNBOUNDED)
def test_quadrature_equals_direct_integration(family, link):
    problem, point = setting("y ~ x + (1 | g)", family, link)
    exact = twins.on_a_grid(problem, point, 2001, reach=8)
    assert Quadrature(problem, 41).evaluate(point)[0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("make", [Laplace, lambda problem: Quadrature(problem, 3)])
def test_a_far_trial_point_does_not_spoil_the_next(make):
    problem, point = setting("y ~ x + (x | g)", "poisson")
    likelihood, far = make(problem), point.copy()
    far[0] -= 600
    assert np.isfinite(likelihood.evaluate(far)[0])
    assert likelihood.evaluate(point)[0] == pytest.approx(make(problem).evaluate(point)[0])


def test_collapsed_groups_give_the_same_likelihood_and_its_hessian():
    problem, point = setting("y ~ x + f + (1 | g)", "poisson")
    collapsed = Collapsed(problem, 3)
    for ours, theirs in zip(
        collapsed.evaluate(point), Quadrature(problem, 3).evaluate(point), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    numerical = twins.numerical_gradient(lambda at: collapsed.evaluate(at)[1], point)
    np.testing.assert_allclose(collapsed.information(point), -numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
def test_linear_model_equals_the_multivariate_normal(reml):
    problem, point = setting("y ~ x + f + (x | g) + (1 | h)", "gaussian")
    linear = Linear(problem, reml, point)
    value = linear.evaluate(point)[0]
    a = twins.dense_a(problem.groupings, problem.loadings(point))
    cov = linear.variance * (a @ a.T + np.diag(1 / problem.response.weights))
    expected = stats.multivariate_normal.logpdf(problem.response.y, problem.x @ linear.beta, cov)
    if reml:
        x = problem.x @ np.linalg.inv(problem.x_transform)
        expected -= np.linalg.slogdet(x.T @ np.linalg.solve(cov, x) / (2 * np.pi))[1] / 2
    assert value == pytest.approx(expected, abs=1e-8)
    check_gradient(linear, point, problem.variance_entries())


@given(
    shapes=some.lists(
        some.tuples(some.integers(2, 70), some.integers(1, 3)), min_size=1, max_size=3
    ),
    seed=some.integers(0, 99),
)
def test_sparse_factor_against_dense_algebra(shapes, seed):
    rng, n = np.random.default_rng(seed), 200
    groupings = [
        Grouping(
            "g", rng.permutation(n) % size, list(range(size)), rng.normal(size=(n, q)), [""] * q, []
        )
        for size, q in shapes
    ]
    loadings, weights = [rng.normal(size=(q, q)) for _, q in shapes], rng.random(n)
    system = System(groupings)
    system.load(loadings)
    a = system.matrix.toarray()
    order = np.concatenate([slots.ravel() for slots in system.slots])
    np.testing.assert_allclose(a[:, order], twins.dense_a(groupings, loadings), atol=1e-12)
    h = np.eye(system.size) + a.T * weights @ a
    assert system.factorise(weights) == pytest.approx(np.linalg.slogdet(h)[1], rel=1e-10)
    inverse, right = np.linalg.inv(h), rng.normal(size=(system.size, 3))
    np.testing.assert_allclose(system.solve(right), inverse @ right, atol=1e-9)
    columns = system.matrix.indices.reshape(n, -1)
    np.testing.assert_allclose(
        system.inverse_rows(), np.take_along_axis(a @ inverse, columns, 1), atol=1e-9
    )
    for slots, blocks in zip(system.slots, system.inverse_blocks(), strict=True):
        np.testing.assert_allclose(blocks, inverse[slots[:, :, None], slots[:, None, :]], atol=1e-9)


@pytest.mark.parametrize("alpha", [0.0, 1e-9, 1e-3, 2.0])
def test_negative_binomial_constant_is_exact_for_large_counts(alpha):
    y, w = np.array([0.0, 3, 1999, 2001, 60_000]), np.array([1, 2, 0.5, 1, 3])
    value, slope = Response(Family("negative_binomial", "log"), y, w).normaliser()(alpha)
    terms = [np.arange(count) for count in y]
    assert value + w @ special.gammaln(y + 1) == pytest.approx(
        w @ [np.log1p(alpha * k).sum() for k in terms], 1e-10, 1e-8
    )
    assert slope == pytest.approx(w @ [(k / (1 + alpha * k)).sum() for k in terms], rel=1e-9)


def test_the_curvature_on_a_narrow_curved_ridge():
    class Ridge:
        """-x^2 / 2 - 1e6 (y - x - x^2)^2 / 2."""

        def evaluate(self, point):
            x, miss = point[0], point[1] - point[0] - point[0] ** 2
            value = -(x**2 + 1e6 * miss**2) / 2
            return value, np.array([1e6 * miss * (1 + 2 * x) - x, -1e6 * miss])

    exact = np.array([[1, 1], [1, 1 + 1e-6]])
    optimum = Search(Ridge(), np.zeros(2), np.eye(2), exact).maximise()
    np.testing.assert_allclose(optimum.covariance, exact, rtol=0.03)


def test_a_wide_error_is_measured_at_the_final_point():
    class Flat:
        """Poisson in a log mean, with a hundredth of a count."""

        def evaluate(self, point):
            return 0.01 * (point - np.exp(point)).item(), 0.01 * (1 - np.exp(point))

    search = Search(Flat(), np.array([3e-3]), np.eye(1), np.array([[100.0]]))
    assert search.maximise(for_errors=True).covariance.item() == pytest.approx(100, rel=1e-3)
