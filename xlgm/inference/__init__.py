"""Laplace and the other methods, and integration over the hyperparameters. Arrays only."""
