"""Fit bundled data, print the summary, save a plot, and check the fit against R."""

from pathlib import Path

import matplotlib

import statera as st

matplotlib.use("Agg")

flights = st.datasets.load_flight_delays().assign(day=lambda d: d["time"].dt.date)
fit = st.tail_regression("delay ~ (1 | carrier)", flights, model="gpd", cluster="day")
print(fit.summary(), end="\n\n")

picture = Path("output/tail_index.png")
picture.parent.mkdir(exist_ok=True)
fit.plot_index().figure.savefig(picture, dpi=150)
print(f"Saved each carrier's tail index to {picture}", end="\n\n")

try:
    comparison = fit.compare_r()
except st.RUnavailableError as missing:
    print(f"No comparison with R. {missing}")
else:
    print(comparison)
    comparison.raise_if_failed()
