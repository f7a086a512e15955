"""Backtests: forecast past days from the days before them, and score the forecasts.

``running.backtest`` chooses the stations and origins (``design``), forecasts between refits (``periods``),
adds other models' forecasts (``outside``, ``grids``), scores them all (``scoring``) and returns a
`Backtest` (``result``), which can write an HTML page (``report``).
"""

from .grids import HourlyGrid
from .result import Backtest
from .running import backtest

__all__ = ["Backtest", "HourlyGrid", "backtest"]
