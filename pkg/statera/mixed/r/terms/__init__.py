"""The R check of models with smooths, fields, networks, terms in time or correlated residuals."""
