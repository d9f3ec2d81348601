"""The random-effects system against dense algebra."""

import numpy as np
import pytest

from statera.mixed.engine import threads
from statera.mixed.engine.solvers.exact import Exact
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.solvers.system import System
from statera.mixed.formula.design import Grouping


def random_system(shapes, n, seed=0, **options):
    rng = np.random.default_rng(seed)
    groupings = [
        Grouping(
            "g", rng.permutation(n) % size, list(range(size)), rng.normal(size=(n, q)), [""] * q, []
        )
        for size, q in shapes
    ]
    system = System(groupings, **options)
    system.load([rng.normal(size=(q, q)) for _, q in shapes])
    return system, rng


@pytest.mark.parametrize("predictors", [[0, 1, 0], [2, 0, 2]])
def test_several_predictors_against_dense_algebra(predictors):
    system, rng = random_system([(9, 2), (40, 1), (5, 3)], 150, predictors=predictors)
    root = rng.normal(size=(150, 3, 3))
    weights = np.einsum("ika,ila->kli", root, root)
    parts = np.zeros((3, 150, system.size))
    for slots, k in zip(system.slots, predictors, strict=True):
        parts[k][:, slots.ravel()] = system.matrix.toarray()[:, slots.ravel()]
    for ours, dense in zip(system.parts, parts, strict=False):
        np.testing.assert_array_equal(ours.toarray(), dense)
    h = np.eye(system.size) + sum(
        parts[k].T * weights[k, m] @ parts[m] for k in range(3) for m in range(3)
    )
    assert system.factorise(weights) == pytest.approx(np.linalg.slogdet(h)[1], rel=1e-10)
    columns = system.matrix.indices.reshape(1, 150, -1)
    expected = np.take_along_axis(parts @ np.linalg.inv(h), columns, 2)
    np.testing.assert_allclose(system.inverse_parts(), expected, atol=1e-10)


def dense_h(system, weights):
    a = system.matrix.toarray()
    return np.eye(system.size) + a.T * weights @ a


SHAPES = [[(60, 1), (30, 1)], [(40, 2), (25, 3)], [(9, 2), (90, 1), (25, 2), (4, 1)]]


@pytest.fixture(params=["whole", "in pieces"])
def cut(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(threads, "LEAST_PIECE", 20)
        monkeypatch.setenv("OMP_NUM_THREADS", "3")


@pytest.mark.parametrize("shapes", SHAPES)
def test_iterative_solves_and_determinant(shapes, cut):
    system, rng = random_system(shapes, 2000, solver="iterative")
    weights, right = rng.random(2000), rng.normal(size=(system.size, 11))
    right[:, 3] = 0
    h, values = dense_h(system, weights), []
    for system.factor.draw in range(30):
        values.append(system.factorise(weights))
    error = np.std(values) / np.sqrt(30)
    assert 0 < error < 0.01 and abs(np.mean(values) - np.linalg.slogdet(h)[1]) < 4 * error
    for part in (right, right[:, 0], right[:, :2]):
        np.testing.assert_allclose(system.solve(part), np.linalg.solve(h, part), atol=1e-8)


@pytest.mark.parametrize("shapes", SHAPES)
def test_the_iterative_inverse_is_the_exact_slope_of_its_determinant(shapes, cut):
    system, rng = random_system(shapes, 400, solver="iterative")
    weights, direction = rng.random(400), rng.normal(size=system.a.shape)
    system.factorise(weights)
    slope = 2 * (weights[:, None] * system.inverse_rows() * direction).sum()
    system.a += 1e-5 * direction
    above = system.factorise(weights)
    system.a -= 2e-5 * direction
    assert slope == pytest.approx((above - system.factorise(weights)) / 2e-5, rel=1e-6)


def test_few_levels_leave_nothing_to_chance():
    system, rng = random_system([(30, 2), (3, 2), (8, 1)], 200, solver="iterative")
    weights = rng.random(200)
    expected = np.linalg.slogdet(dense_h(system, weights))[1]
    assert system.factorise(weights) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("solver, tolerance", [("exact", 1e-9), ("iterative", 0.02)])
@pytest.mark.parametrize("count", [5, 300])
def test_blocks_and_quadratic_forms(solver, tolerance, count):
    system, rng = random_system(SHAPES[2], 400, solver=solver)
    weights = rng.random(400)
    system.factorise(weights)
    inverse = np.linalg.inv(dense_h(system, weights))
    for slots, blocks in zip(system.slots, system.inverse_blocks(), strict=True):
        ours, expected = np.einsum("jaa->ja", blocks), inverse.diagonal()[slots]
        np.testing.assert_allclose(ours, expected, rtol=tolerance)
    slots = [s[rng.integers(len(s), size=count)] for s in system.slots]
    a, rows = [rng.normal(size=s.shape) for s in slots], np.zeros((count, system.size))
    np.put_along_axis(rows, np.hstack(slots), np.hstack(a), 1)
    expected, rtol = (rows @ inverse * rows).sum(axis=1), tolerance if count > 64 else 1e-8
    order = np.hstack(slots)[0].argsort()  # that of the system's own rows
    entries, columns = (np.hstack(each).take(order, axis=1) for each in (a, slots))
    found = system.cross_forms(entries, columns, system.predictor_of, 1)
    np.testing.assert_allclose(found[0, 0], expected, rtol=rtol)


def test_an_indefinite_matrix_has_no_determinant_even_if_its_blocks_are_definite():
    system, rng = random_system([(30, 1), (30, 1)], 300, solver="iterative")
    system.a[:] = 1
    gram = dense_h(system, np.ones(300)) - np.eye(system.size)
    weights = np.full(300, -1.001 / np.linalg.eigvalsh(gram)[-1])
    assert system.prepare(weights) and np.isnan(system.factorise(weights))
    right = rng.normal(size=system.size)
    assert not system.prepare(50 * weights) and np.isnan(system.factorise(np.nan * weights))
    assert system.prepare(weights) and system.solve(right) @ right > 0


def test_only_crossed_designs_that_fill_in_go_to_the_iterative_path():
    def chosen(first, second):
        codes = [np.unique(c, return_inverse=True)[1] for c in (first, second)]
        ones = np.ones((len(first), 1))
        return type(
            System([Grouping("g", c, [0] * (c.max() + 1), ones, [""], []) for c in codes]).factor
        )

    rng = np.random.default_rng(0)
    users = rng.integers(8000, size=60_000)
    assert chosen(users, rng.integers(3000, size=60_000)) is Iterative
    assert chosen(users, rng.integers(1000, size=60_000)) is Exact
    assert chosen(users, users // 2) is Exact


def test_an_error_in_one_thread_stops_the_rest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.run_pieces(lambda k: k * k, range(9)) == [k * k for k in range(9)]
    with pytest.raises(ZeroDivisionError):
        threads.run_pieces(lambda k: 1 / (k - 3), range(9))
