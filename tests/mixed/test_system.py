"""The random-effects system against dense algebra."""

import numpy as np
import pytest

from statera.mixed.engine.system import System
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
