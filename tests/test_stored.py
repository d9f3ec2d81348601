"""Results pickled by earlier releases must keep opening, whole.

A new storage format adds a file: run `python -m tests.test_stored` on the oldest supported pandas.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from statera._core.results import STORAGE_FORMAT
from tests.analyses import ANALYSES

FOLDER = Path(__file__).parent / "stored"
# Each of these computes from the result's private state.
PROBES = {
    "tail": lambda fit: fit.expected_shortfall(0.999, {"x": [-3.0], "group": [1]}),
    "glmer": lambda fit: fit.conf_int(method="profile", parameters=["x"]),
    "changepoints": lambda fit: fit.bse,
    "point_acf": lambda fit: fit.cross(fit).ccf,
    "gnar": lambda fit: fit.forecast_interval(2).upper,
    "pnar": lambda fit: fit.test_intercept_drift().statistic,
}


@pytest.mark.parametrize("version", range(1, STORAGE_FORMAT + 1))
@pytest.mark.parametrize("name", PROBES)
def test_stored_results_open_and_compute(version, name):
    fit, expected = pickle.loads(gzip.decompress((FOLDER / f"format-{version}.gz").read_bytes()))[
        name
    ]
    np.testing.assert_allclose(PROBES[name](fit), expected, rtol=1e-5)
    assert "<table" in fit._repr_html_() and fit.plot().has_data()


if __name__ == "__main__":
    fits = {analysis.__name__: analysis()[0] for analysis in ANALYSES}
    stored = {
        name: (fit, np.asarray(PROBES[name](pickle.loads(pickle.dumps(fit)))))
        for name, fit in fits.items()
    }
    with open(FOLDER / f"format-{STORAGE_FORMAT}.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(stored)))
