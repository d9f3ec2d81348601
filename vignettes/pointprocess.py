# %% [markdown]
# # Does a bad day at the airport carry over?
#
# Each event is a flight that left New York at least 15 minutes late in 2013. We slice the year into
# days, and each day from 06:00 to 21:00 into five bins.

# %%
import matplotlib.pyplot as plt
import numpy as np

import statera as st

late = st.datasets.load_flight_delays()
jfk, newark = (late[late["airport"] == name] for name in ("JFK", "EWR"))
options = {"window": ("06:00", "21:00"), "max_lag": 15}

# %% [markdown]
# ## The plain correlogram
#
# Every lag is above the bound and the spikes do not decay. That is the mark of a seasonal level,
# not of two weeks' memory.

# %%
st.point_acf(jfk, **options).plot()
plt.show()

# %% [markdown]
# ## Without trend and weekday
#
# After removing a smooth curve over the year and the day of the week, only lag 1 is left, at 0.35.

# %%
fit = st.point_acf(jfk, trend=6, season="week", **options)
print(fit.summary())
fit.plot()
plt.show()

# %% [markdown]
# The link is positive, 0.37 with an interval from 0.26 to 0.49, and the partial correlogram stops
# after lag 1: an autoregression of order 1 would do.

# %%
left, right = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
fit.plot(left, kind="signed")
fit.plot(right, kind="partial")
plt.show()

# %% [markdown]
# The matrix behind it shows where: delays at any hour of one day go with delays on the next
# morning, and much less with the next evening.

# %%
fit.plot_gamma(1)
plt.show()

# %% [markdown]
# ## How long does it last?
#
# The autocorrelation falls by a factor e in about a day, but one year leaves a wide interval.

# %%
print(fit.time_scale())

# %% [markdown]
# ## Is it the weather?
#
# The number of late flights at LaGuardia stands in for the day's conditions. It is closely tied to
# JFK's intensity (0.67), but adjusting for it only lowers lag 1 to 0.27.

# %%
laguardia = late[late["airport"] == "LGA"].resample("D", on="time").size()
weather = np.log1p(laguardia).rename("conditions")
adjusted = st.point_acf(jfk, trend=6, season="week", covariates=weather, **options)
print(adjusted.effects, adjusted.acf.head(2), sep="\n")
adjusted.cross("conditions", max_lag=5).plot()
plt.show()

# %% [markdown]
# ## Two airports
#
# JFK and Newark share their bad days (0.60 at lag 0), and some of it spills over to the day on
# either side.

# %%
cross = fit.cross(st.point_acf(newark, trend=6, season="week", **options), max_lag=4)
print(cross.summary())
cross.plot()
plt.show()

# %% [markdown]
# ## Check against R

# %%
try:
    print(fit.compare_r())
except st.RUnavailableError as missing:
    print(missing)

# %% [markdown]
# ## Conclusion
#
# A bad day carries over for one day, mostly into the morning, and shared conditions explain only
# part of that. The long memory in the plain correlogram is the calendar's.
