"""xlgm."""
