"""Conditioning a Gaussian prior on pseudo-observations. Arrays only."""
