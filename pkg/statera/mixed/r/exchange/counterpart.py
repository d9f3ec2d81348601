"""Which R package holds a fitted mixed model.

Each package's module lists what its call can express. A model that uses anything else has no
counterpart, so that it is never taken for a simpler one.
"""

from statera._r.counterpart import Counterpart
from statera.mixed.r.exchange import additive, correlated, grouped, ratings
from statera.mixed.r.exchange.subject import Subject


def mixed_counterpart(subject: Subject, portable: bool) -> Counterpart:
    """The call of ordinal, nlme, mgcv, lme4 or glmmTMB that fits the same model."""
    if subject.spec.family.name == "ordinal":
        return ratings.counterpart(subject, portable)
    if subject.spec.correlation is not None:
        return correlated.counterpart(subject, portable)
    if any(each.term.call.function == "s" for each in subject.record.terms()):
        return additive.counterpart(subject, portable)
    return grouped.counterpart(subject, portable)
