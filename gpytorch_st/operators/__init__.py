"""The `LinearOperator` classes of the Vecchia, FITC and VIF covariances, and the factors that they hold."""
