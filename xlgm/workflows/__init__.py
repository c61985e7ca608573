"""Dataset in, Posterior out: the choice of solver and method."""
