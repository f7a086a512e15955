"""Vecchia's conditioning sets, the station and time structure of the inputs, and spans of nearby rows."""
