"""Exact answers by Monte Carlo, with the Gaussian approximation as the proposal (Eidsvik and Rue 2006)."""
