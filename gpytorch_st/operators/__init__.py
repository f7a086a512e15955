"""Linear operators for the approximate covariances, and the factors that they are made of."""
