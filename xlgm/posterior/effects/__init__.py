"""The effect of one covariate, and the levels of one component."""
