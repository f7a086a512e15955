"""Download GHCN-Daily for a region and a period."""

from .fetch import fetch

__all__ = ["fetch"]
