"""Small real data sets. Credits and terms are in data/CREDITS.md, beside the files."""

from statera.datasets.loaders import (
    load_flight_delays,
    load_influenza,
    load_irish_wind,
    load_stock_returns,
)

__all__ = ["load_flight_delays", "load_influenza", "load_irish_wind", "load_stock_returns"]
