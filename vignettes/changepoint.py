# %% [markdown]
# # Did Ireland's wind change between 1961 and 1978?
#
# Haslett and Raftery (1989) estimated Ireland's wind resource from 18 years at 12 stations, taking
# the record as stationary once the seasons were removed. Was it? If not, when did it change, and
# was it the level of the wind or the way that stations move together?

# %%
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
# The stations are strongly correlated, so twelve of them say little more than one. That is where
# the published penalty finds changes that are not there, and why the default is calibrated.
#
# ## Fit

# %%
fit = st.changepoints(y, coords, metric="geodesic", n_boot=4999, seed=1)
fit

# %% [markdown]
# The calibrated penalty keeps one change, after October 1967, when the mean falls by over half a
# standard deviation. The paper's penalty would add three more.

# %%
ax = fit.plot()
ax.set_ylabel("Standardised wind")
fit.conf_int()

# %% [markdown]
# ## Was it the mean or the covariance?
#
# First hold the covariance at its value for the whole record, less the fitted means, and let only
# the mean change. Then take the means out and let only the covariance change.

# %%
anomalies = y - fit.fittedvalues
pooled = st.changepoints(anomalies, coords, mean="zero", metric="geodesic", max_changes=0)
covariance = pooled.segments.loc[0, ["phi", "rho", "sigma2"]]

only_mean = st.changepoints(y, coords, metric="geodesic", fixed=covariance, seed=1)
only_covariance = st.changepoints(anomalies, coords, mean="zero", metric="geodesic", seed=1)
for name, each in {"mean": only_mean, "covariance": only_covariance}.items():
    print(
        f"Only the {name} free: changes after {list(map(str, each.times))}, p = {each.pvalue:.3f}"
    )
only_covariance.segments

# %% [markdown]
# ## How much rests on the choice of pairs?
#
# By default, a station is paired with its few nearest. Pairing every station with every other
# weights the evidence differently.

# %%
everyone = st.changepoints(y, coords, metric="geodesic", max_distance=450, n_boot=4999, seed=1)
print(f"All pairs: p = {everyone.pvalue:.3f}")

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
# The record is windier up to late 1967 than afterwards, and at that date it is the level that
# moves. The evidence is moderate: the p-value is below 0.05 with the default pairs and above it
# with all pairs, and the date is uncertain by years. With the level taken out, the wind also
# looks more variable from 1974; that test came after a look at the data, so it is a lead rather
# than a finding. The data cannot say whether the weather changed, or the instruments and their
# surroundings.
