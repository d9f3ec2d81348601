import numpy as np

import statera as st
from statera import network as nw
from tests.mutation.mutants import Subject, assert_no_survivor, each

LINKS = {"from": [0, 1, 2, 0], "to": [1, 2, 0, 2], "distance": [1.0, 2.0, 0.5, 3.0]}
NET = st.Network.from_edges(LINKS, directed=True)
Y = nw.simulate_gnar(NET, 60, seed=1)
GAPS = Y.mask(np.arange(180).reshape(60, 3) % 29 == 4)  # one is in the last row
SEASONAL = Y + 2 * np.cos(np.arange(60) * 2 * np.pi / 5)[:, None]
CALLS = {"rolling_forecast": (58,)}


def fit(name, y, packages=(), **options):
    return Subject(name, nw.GNARResult, lambda: st.gnar(y, NET, [1], **options), packages, CALLS)


SUBJECTS = [
    fit("package", Y, ("GNAR",)),
    fit("r-differs", GAPS, ("GNAR",), groups=[1, 2, 2]),
    fit("lm", GAPS + 5, intercept="node", cov_type="robust"),
    fit("adaptive", np.exp(SEASONAL), transform="log", spread="adaptive", profile=5, averages=4),
    Subject("auto", nw.AutoForecast, lambda: nw.auto_forecast(Y, NET, steps=2)),
    Subject(
        "rolling",
        nw.RollingForecast,
        lambda: st.gnar(GAPS, NET, intercept="common").rolling_forecast(54, 2, refit_every=3),
    ),
    Subject("selection", nw.GNARSelection, lambda: nw.select_gnar(Y, NET, 2, 1, intercept="node")),
    Subject("nacf", nw.NetworkACF, lambda: nw.nacf(Y, NET, 2, season=6)),
    Subject("pnacf-r-differs", nw.NetworkACF, lambda: nw.pnacf(GAPS, NET, 2), ("GNAR",)),
]


@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
