"""The `gpytorch-st` command: a thin layer over `gpytorch_st.stations`."""

from .app import main

__all__ = ["main"]
