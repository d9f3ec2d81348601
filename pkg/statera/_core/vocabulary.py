"""Spellings that every method accepts alike."""

# glmmTMB's and statsmodels' names for the families that more than one method has.
_SYNONYMS = {
    "nbinom2": "negative_binomial",
    "negativebinomial": "negative_binomial",
}


def family_name(family: object) -> object:
    """Our spelling of a family's name, such as "negative_binomial" for R's "Negative Binomial".

    Anything else is returned for the caller to refuse.
    """
    if not isinstance(family, str):
        return family
    spelt = family.lower().replace(".", "_").replace(" ", "_").replace("-", "_")
    return _SYNONYMS.get(spelt, spelt)
