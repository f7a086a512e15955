"""Read daily station data, forecast it and verify the forecasts. Needs the ``stations`` extra."""

from importlib.util import find_spec

if _missing := [name for name in ("pandas", "pyproj", "charset_normalizer") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f'gpytorch_st.stations needs {", ".join(_missing)}. Run: pip install "gpytorch_st[stations]"'
    )

from .fetching import fetch
from .forecaster import Forecaster
from .prediction import Prediction
from .reading import DataWarning, read
from .screening import ScreeningWarning
from .simulated import simulated_network
from .storage import write_csv
from .verification import Backtest, HourlyGrid, backtest

__all__ = [
    "Backtest",
    "DataWarning",
    "Forecaster",
    "HourlyGrid",
    "Prediction",
    "ScreeningWarning",
    "backtest",
    "fetch",
    "read",
    "simulated_network",
    "write_csv",
]
