# %% [markdown]
# # Does the wind at nearby stations help to forecast tomorrow's?
#
# The data is the daily mean wind speed at 12 Irish stations, 1961 to 1978, in knots. The last year
# is kept for testing.

# %%
import matplotlib.pyplot as plt

import statera as st
from statera.datasets import load_irish_wind
from statera.network import pnacf, select_gnar

speeds, stations = load_irish_wind()
train = speeds.loc[:"1977"]
net = st.Network.from_coords(stations, k=2, metric="geodesic")
net.plot(coords=stations, values=train.mean().rename("Mean speed (knots)"))
plt.show()

# %% [markdown]
# ## Which lags and stages?
#
# The coast is twice as windy as the midlands, and winter is windier than summer. Each station
# therefore gets its own intercept and yearly cycle; without them, these would pass for effects of
# the neighbours. The Corbit plot has a ring for each stage of neighbours, with the lags around it.

# %%
calendar = {"intercept": "node", "season": 365.25}
pnacf(train, net, max_lag=8, max_stage=3, **calendar).plot()
plt.show()
search = select_gnar(train, net, max_lag=2, max_stage=2, global_alpha=False, **calendar)
print(search)

# %% [markdown]
# ## The fit
#
# One weather system covers the whole island, so the noise is correlated between stations. Errors
# clustered by time allow for that.

# %%
options = calendar | {"global_alpha": False, "cov_type": "robust"}
fit = st.gnar(train, net, search.stages, **options)
print(fit)
fit.plot()
plt.show()

# %% [markdown]
# ## Forecasts from newer days
#
# The fit ends in 1977. With `history` it forecasts from any later day, here for Dublin and for the
# sum over all stations.

# %%
ahead = fit.forecast_distribution(7, history=speeds.loc["1978-01-01":"1978-11-15"])
ahead.plot(node="DUB")
plt.show()
print(ahead.total().quantile([0.1, 0.5, 0.9]).unstack("quantile"))

# %% [markdown]
# ## Out of sample, and against R

# %%
rolling = st.gnar(speeds, net, search.stages, **options).rolling_forecast(
    len(train), 3, refit_every=90
)
print(rolling)
rolling.plot(score="crps")
plt.show()

try:
    print(st.gnar(train.loc["1975":], net, search.stages, **options).compare_r())
except st.RUnavailableError as error:
    print(error)

# %% [markdown]
# ## Conclusion
#
# The neighbours' effects are clearly not zero, but they are of little use: they cut the error of
# tomorrow's forecast by under 1% against each station's own autoregression, since a station's own
# past carries the shared weather. Either has about an eighth less error than repeating today's
# wind.
