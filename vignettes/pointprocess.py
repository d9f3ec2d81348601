# %% [markdown]
# # Does a bad day at the airport carry over?
#
# Each event is a flight that left New York at least 15 minutes late in 2013. We slice the year into
# days, and each day from 06:00 to 21:00 into five bins.

# %%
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

# %% [markdown]
# ## Without trend and weekday
#
# After removing a smooth curve over the year and the day of the week, only lag 1 is left, at 0.35.

# %%
fit = st.point_acf(jfk, trend=6, season="week", **options)
print(fit.summary())
fit.plot()

# %% [markdown]
# The matrix behind it shows where: delays at any hour of one day go with delays on the next
# morning, and much less with the next evening.

# %%
fit.plot_gamma(1)

# %% [markdown]
# ## Two airports
#
# JFK and Newark share their bad days (0.60 at lag 0), and some of it spills over to the day on
# either side.

# %%
cross = fit.cross(st.point_acf(newark, trend=6, season="week", **options), max_lag=4)
print(cross.summary())
cross.plot()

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
# A bad day carries over for one day, mostly into the morning. The long memory in the plain
# correlogram is the calendar's.
