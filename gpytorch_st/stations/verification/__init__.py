"""Backtests: forecasts of past days, held against what happened."""

from .grids import HourlyGrid
from .result import Backtest
from .running import backtest

__all__ = ["Backtest", "HourlyGrid", "backtest"]
