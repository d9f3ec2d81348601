"""Extreme values: regression for the tail beyond a threshold, and for block maxima."""

from statera.tail import migrations  # noqa: F401
from statera.tail.api import direct_estimates, fixed_effects, hill, tail_regression
from statera.tail.comparators.cross_validation import CrossValidation
from statera.tail.comparators.results import GroupwiseResult
from statera.tail.diagnostics.backtest import Backtest
from statera.tail.inference.lrtest import anova, lr_test
from statera.tail.maxima.api import gev_regression
from statera.tail.maxima.blocks import block_maxima
from statera.tail.maxima.results import GevResult
from statera.tail.results import TailResult
from statera.tail.simulate import simulate_tail

__all__ = [
    "Backtest",
    "CrossValidation",
    "GevResult",
    "GroupwiseResult",
    "TailResult",
    "anova",
    "block_maxima",
    "direct_estimates",
    "fixed_effects",
    "gev_regression",
    "hill",
    "lr_test",
    "simulate_tail",
    "tail_regression",
]
