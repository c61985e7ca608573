"""Testing a fit: against held-out data, against Monte Carlo, and for the usual troubles."""
