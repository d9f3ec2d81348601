# %% [markdown]
# # Forecasting influenza across district borders
#
# We have weekly influenza cases in 140 districts of southern Germany from 2001 on. How many of
# this week's cases follow from a district's own recent cases, and how many from those around it?
# And how well can we forecast? We fit up to week 4 of 2008, when that winter's epidemic was
# rising, and keep the rest for a check.

# %%
import matplotlib.pyplot as plt

import statera as st
from statera.network import select_pnar

flu = st.datasets.load_influenza()
net = st.Network.from_edges(flu.borders)
population = flu.districts["population"] / 100_000
past, future = flu.counts.iloc[:368], flu.counts.iloc[368:372]
st.pnar(past, net)

# %% [markdown]
# The notes under the plain Poisson model say what it misses. So we take the negative binomial, a
# yearly season, cases per 100,000 people, and neighbours up to five borders away. QIC chooses among
# one to four lags.

# %%
options = {"family": "negative_binomial", "season": 52, "exposure": population, "stages": 5}
selection = select_pnar(past, net, max_p=4, **options)
selection.plot()
plt.show()
fit = selection.best
fit

# %% [markdown]
# The lag coefficients are averages over the year, and summer says little about them. The second
# table has the effects in the influenza season, and both are clear. Districts further away matter
# almost as much as adjoining ones:

# %%
fit.stage_weights

# %% [markdown]
# ## Is the model right?
#
# Bars outside their band are dynamics that the model misses. Neighbours are correlated within a
# week (lag 0), which the standard errors allow for.

# %%
fit.plot()
fit.plot_residuals()
plt.show()

# %% [markdown]
# ## Forecast
#
# The next four weeks, summed over the districts, and the districts' scores against what happened.
# The model expects the epidemic to go on growing. This one levelled off, at 580 to 730 a week.

# %%
ahead = fit.forecast_distribution(4, n_sim=1000, seed=1)
ahead.plot()
plt.show()
ahead.score(future)

# %% [markdown]
# A week later, we forecast again from the new counts, without refitting.

# %%
fit.forecast(3, history=future.iloc[:1]).sum(axis=1)

# %% [markdown]
# One epidemic says little. Over all of 2007 and 2008, with a refit every half year, the model can
# be set beside forecasts that use no network. Lower scores are better.

# %%
st.pnar(flu.counts, net, selection.p, **options).rolling_forecast(312, refit_every=26)

# %% [markdown]
# ## Check against R
#
# With one lag the model is one that `surveillance::hhh4` can fit.

# %%
try:
    one_lag = st.pnar(past[-52:], net, family="negative_binomial", exposure=population, stages=2)
    print(one_lag.compare_r())
except st.RUnavailableError as error:
    print(error)
