"""Solvers for the posterior precision of a latent Vecchia process."""
