# %% [markdown]
# # Forecasting influenza across district borders
#
# We have weekly influenza cases in 140 districts of southern Germany from 2001 on. How many of
# this week's cases follow from a district's own recent cases, and how many from those around it?
# And how well can we forecast? We fit up to week 4 of 2008, when that winter's epidemic was
# rising, and keep the rest for a check.

# %%
import warnings

import matplotlib.pyplot as plt

import statera as st
from statera.network import select_pnar

flu = st.datasets.load_influenza()
net = st.Network.from_edges(flu.borders)
population = flu.districts["population"] / 100_000
past, future = flu.counts.iloc[:368], flu.counts.iloc[368:372]
with warnings.catch_warnings(record=True, action="always") as caught:
    st.pnar(past, net).conf_int()
for warning in caught:
    print(warning.message)

# %% [markdown]
# The intervals of the plain Poisson model come with two warnings. We take the negative binomial, a
# yearly season, cases per 100,000 people, a level for each district, and neighbours up to five
# borders away. QIC chooses among one to four lags.

# %%
options = {"family": "negative_binomial", "season": 52, "exposure": population, "stages": 5}
options |= {"node_effects": True}
selection = select_pnar(past, net, max_p=4, **options)
selection.plot()
plt.show()
fit = selection.best
fit.stage_weights

# %% [markdown]
# ## Do cases cross borders?
#
# Districts far away seem to matter too. But epidemics come early in one year and late in another,
# which no fixed season follows, and any wide average of districts tells how far this one has come.
# To judge the borders, we give the model last week's mean over all districts.

# %%
st.pnar(past, net, selection.p, overall=True, **options)

# %% [markdown]
# The lag coefficients are averages over the year, and summer says little about them. The second
# table has the effects in the influenza season. The neighbours' effect is clear, though far smaller
# than a district's own, and it now falls quickly with the number of borders (`decay`).
#
# Forecasts do not need the two causes told apart, so we
# go on with the first fit.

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
# With one lag and no constraint, the model is one that `surveillance::hhh4` can fit.

# %%
try:
    simple = {"family": "negative_binomial", "exposure": population, "stages": 2}
    one_lag = st.pnar(past[-52:], net, constrained=False, **simple)
    print(one_lag.compare_r())
except st.RUnavailableError as error:
    print(error)
