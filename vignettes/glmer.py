# %% [markdown]
# # Do towns report more influenza than the countryside?
#
# We have yearly case counts for 140 districts of southern Germany, 2001 to 2008. Some years are bad
# everywhere, and some districts always report more, so the model needs crossed random effects.

# %%
import numpy as np

import statera as st

counts, districts, _ = st.datasets.load_influenza()
yearly = counts.groupby(2001 + counts.index // 52).sum().rename_axis("year")
data = yearly.melt(var_name="district", value_name="cases", ignore_index=False).reset_index()
data = data.join(districts, on="district")
data["town"] = data["district"].str.startswith("SK")  # Stadtkreis
data.head()

# %% [markdown]
# ## Fit
#
# The offset turns counts into rates per 100,000. A Poisson model leaves residuals with eight times
# the variance that it allows, and the negative binomial has a far lower AIC.

# %%
formula = "cases ~ town + offset(log(population / 1e5)) + (1 | district) + (1 | year)"
poisson = st.glmer(formula, data, "poisson")
fit = st.glmer(formula, data, "negative_binomial")
print(f"Poisson: mean squared residual {np.mean(poisson.residuals('pearson') ** 2):.1f}")
print(f"AIC: {poisson.aic:,.0f} against {fit.aic:,.0f}")
print(fit.summary())

# %% [markdown]
# ## Look at it
#
# The residuals are skewed, as counts are, and their spread is steady. The years differ by a factor
# of more than ten.

# %%
fit.plot()
fit.plot_effects(group="year")

# %% [markdown]
# ## The answer, with its uncertainty
#
# The profile interval of the rate ratio includes 1, and the likelihood-ratio test agrees.

# %%
print(np.exp(fit.conf_int(method="profile", parameters=["townTRUE"])))
without = st.glmer(formula.replace("town + ", ""), data, "negative_binomial")
print(st.mixed.lr_test(without, fit))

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
# There is no sign that towns report more. Their rate is about 0.84 of that of rural districts, and
# anything from 0.6 to 1.2 fits the data. Districts differ far more than that for other reasons.
