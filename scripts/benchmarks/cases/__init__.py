"""The cases. Every module here is found by the registry."""
