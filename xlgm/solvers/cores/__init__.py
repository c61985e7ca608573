"""The ways to hold the large part of the latent Gaussian."""
