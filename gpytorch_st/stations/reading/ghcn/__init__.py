"""The forms in which NOAA publishes GHCN-Daily."""
