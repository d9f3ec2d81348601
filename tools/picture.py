"""Draw the README's picture, docs/overview.png, from the bundled data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import statera as st

figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
tails, changes, events, counts = axes.ravel()

flights = st.datasets.load_flight_delays().assign(day=lambda d: d["time"].dt.date)
fit = st.tail_regression("delay ~ (1 | carrier)", flights, model="gpd", cluster="day")
fit.plot_index(tails)

speeds, stations = st.datasets.load_irish_wind()
monthly = st.changepoint.standardise_seasons(np.sqrt(speeds).resample("MS").mean())
st.changepoints(monthly, stations, metric="geodesic", seed=1).plot_map(changes)

late = flights.query("airport == 'JFK'")
st.point_acf(late, window=("06:00", "21:00"), max_lag=15, trend=6, season="week").plot(events)

flu = st.datasets.load_influenza()
net = st.Network.from_edges(flu.borders)
model = st.pnar(flu.counts[:368], net, 2, family="negative_binomial", season=52, stages=5)
model.forecast_distribution(6, seed=1).plot(counts)

counts.legend(frameon=False, loc="upper left")
titles = (
    "Tails of flight delays, by carrier",
    "Irish wind stations whose level changed",
    "Late flights at JFK, from day to day",
    "Influenza in 140 districts, forecast",
)
for ax, title in zip(axes.ravel(), titles, strict=True):
    ax.set_title("")
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parent.parent / "docs" / "overview.png", dpi=100)
