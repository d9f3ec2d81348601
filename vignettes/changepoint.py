# %% [markdown]
# # Did Ireland's wind change between 1961 and 1978?
#
# Haslett and Raftery (1989) estimated Ireland's wind resource from 18 years at 12 stations, taking
# the record as stationary once the seasons were removed. Was it? If not, did the wind change over
# the whole island, or only at some stations?

# %%
import matplotlib.pyplot as plt
import numpy as np

import statera as st
from statera.changepoint import standardise_seasons
from statera.datasets import load_irish_wind

speeds, stations = load_irish_wind()
coords = stations[["lon", "lat"]]

# %% [markdown]
# Square roots of wind speeds are close to normal. We average them by month, then give every
# station a mean of 0 and a standard deviation of 1 in every calendar month.

# %%
monthly = np.sqrt(speeds).resample("MS").mean().to_period("M")
y = standardise_seasons(monthly)
print(f"Median correlation between stations: {np.median(y.corr()):.2f}")

# %% [markdown]
# The stations are strongly correlated, so twelve of them say little more than one about the island
# as a whole. But the same correlation makes each station's neighbours a precise yardstick for it.
#
# ## Fit

# %%
fit = st.changepoints(y, coords, metric="geodesic")
fit

# %% [markdown]
# Several stations step against their neighbours, each at its own time. The whole network's
# mean changes too, in about 1967, though that evidence is much weaker.

# %%
fit.plot().set_ylabel("Standardised wind")
fit.plot_map()
plt.show()

# %% [markdown]
# ## The largest step, by eye
#
# The weather blurs it in the station's own record. Less the other stations' average, it is plain.

# %%
largest = fit.local_changes.loc[fit.local_changes["shift"].abs().idxmax()]
station = largest["sites"][0]
against_others = y[station] - y.drop(columns=station).mean(axis=1)

_, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 4.5), layout="constrained")
panels = {station: y[station], f"{station} less the others": against_others}
for ax, (title, series) in zip(axes, panels.items(), strict=True):
    ax.plot(series.to_timestamp(), linewidth=0.8)
    ax.axvline(largest["time"].to_timestamp(how="end"), color="black")
    ax.set_title(title, loc="left")
plt.show()

# %% [markdown]
# ## What the published penalty says
#
# It does not allow for the correlation between stations. So it reports more changes of the whole
# network, and goes on doing so when the years are put in random order.

# %%
print("As recorded:", fit.mdl_positions)
rng, years = np.random.default_rng(1), y.to_numpy().reshape(18, 12, -1)
for _ in range(3):
    shuffled = rng.permutation(years).reshape(y.shape)
    paper = st.changepoints(shuffled, coords.to_numpy(), metric="geodesic", penalty="mdl")
    print("Years shuffled:", paper.positions)

# %% [markdown]
# ## Check in R

# %%
try:
    print(fit.compare_r())
except st.RUnavailableError as error:
    print(error)

# %% [markdown]
# ## Conclusion
#
# The record is not stationary, and the firm evidence is about stations. Malin Head and Mullingar
# became windier than their neighbours in the second half of the 1960s.
# A lasting step at one station suggests its instrument or its surroundings; the stations'
# histories could confirm that, and these data cannot. The whole island grew calmer at about
# the same time.
