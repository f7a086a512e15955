"""From station files to forecasts. Needs the `stations` extra."""

from importlib.util import find_spec

if _missing := [name for name in ("pandas", "pyproj", "charset_normalizer") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f'gpytorch_st.stations needs {", ".join(_missing)}. Run: pip install "gpytorch_st[stations]"'
    )

from .forecaster import Forecaster
from .reading import DataWarning, read

__all__ = ["DataWarning", "Forecaster", "read"]
