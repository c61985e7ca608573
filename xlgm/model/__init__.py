"""What the user declares: formula, families, components and priors."""
