"""The latent Gaussian at one θ: Laplace's method, EP and nested marginals."""
