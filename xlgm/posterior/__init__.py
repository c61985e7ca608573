"""The result of a fit: summaries, maps and draws."""
