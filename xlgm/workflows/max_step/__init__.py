"""The Max step on a Dataset: its groups, their design, and the passes over chunks of them."""
