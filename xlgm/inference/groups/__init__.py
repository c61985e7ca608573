"""The Max step: a Gaussian approximation to each group's likelihood, for many groups at once."""
