"""The Gaussian processes of the two presets, and the choice between them."""
