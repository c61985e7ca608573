"""A response's rows, read from a Dataset."""
