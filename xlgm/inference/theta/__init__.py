"""Integration over the hyperparameters: the mode, then a grid, a composite design or a Metropolis sample."""
