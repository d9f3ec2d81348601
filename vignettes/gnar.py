# %% [markdown]
# # Does the wind at nearby stations help to forecast tomorrow's?
#
# The data is the daily mean wind speed at 12 Irish stations, 1961 to 1978. To steady the variance
# we take square roots and remove the season. GNAR has no intercept, so this also centres each
# station. The last year is kept for testing, and plays no part in the monthly means.

# %%
import numpy as np

import statera as st
from statera.datasets import load_irish_wind
from statera.network import pnacf, select_gnar

speeds, stations = load_irish_wind()
root = np.sqrt(speeds)
seen = root.loc[:"1977"]
y = root - seen.groupby(seen.index.month).mean().loc[root.index.month].to_numpy()
train = y.loc[:"1977"]

coords = stations[["lon", "lat"]]
net = st.Network.from_coords(coords, k=2, metric="geodesic")
net.plot(coords=coords)

# %% [markdown]
# ## Which lags and stages?
#
# The Corbit plot has a ring for each stage of neighbours, with the lags around it.

# %%
pnacf(train, net, max_lag=8, max_stage=3).plot()
search = select_gnar(train, net, max_lag=2, max_stage=2, global_alpha=False)
print(search)

# %% [markdown]
# ## The fit
#
# One weather system covers the whole island, so the noise is correlated between stations. Errors
# clustered by time allow for that.

# %%
fit = st.gnar(y, net, search.stages, global_alpha=False, cov_type="robust")
print(fit)
print(fit.stationarity())
fit.plot()
fit.plot_forecast("DUB", 7)

# %% [markdown]
# ## Out of sample, and against R

# %%
alone = st.gnar(y, net, [0] * len(search.stages), global_alpha=False)
for name, model in (("With neighbours", fit), ("Each station alone", alone)):
    print(name, model.rolling_forecast(len(train), 3, refit_every=30).table, sep="\n")

try:
    print(fit.compare_r())
except st.RUnavailableError as error:
    print(error)

# %% [markdown]
# ## Conclusion
#
# The neighbours' effects are clearly not zero, but they are of little use: they cut the error of
# tomorrow's forecast by well under 1%, since a station's own past carries the shared weather.
# Either model has about an eighth less error than repeating today's wind.
