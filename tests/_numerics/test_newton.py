import numpy as np
import statsmodels.api as sm

from statera._numerics.newton import Step, newton


def poisson_regression(x, y):
    def objective(beta):
        with np.errstate(over="ignore"):
            return y @ x @ beta - np.exp(x @ beta).sum()

    def propose(beta):
        mean = np.exp(x @ beta)
        score = (y - mean) @ x
        move = np.linalg.solve((x.T * mean) @ x, score)
        return Step(move, score @ move < 1e-12)

    return objective, propose


def test_a_start_from_which_full_steps_overflow_reaches_the_maximum():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(50), rng.normal(size=50)])
    y = rng.poisson(np.exp(x @ [3, 0.5]))
    found = newton(*poisson_regression(x, y), np.array([-8.0, 0.0]))
    assert found.converged
    np.testing.assert_allclose(found.point, sm.GLM(y, x, sm.families.Poisson()).fit().params)


def test_a_search_without_a_maximum_ends():
    found = newton(np.sum, lambda _: Step(np.ones(1)), np.zeros(1), most_steps=7)
    assert (found.value, found.converged) == (7, False)


def test_a_failed_step_leaves_the_objective_at_the_point_returned():
    visited = []

    def objective(point):
        visited.append(point)
        return np.nan if point.any() else 0.0

    found = newton(objective, lambda _: Step(np.ones(1)), np.zeros(1))
    assert not found.converged and visited[-1] is found.point
