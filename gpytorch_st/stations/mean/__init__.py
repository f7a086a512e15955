"""The fixed effects: seasonal curves and covariates at the stations, and kriging to other places."""
