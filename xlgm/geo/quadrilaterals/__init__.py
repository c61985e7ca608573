"""The geometry of cells with four corners, on a sphere or a plane."""
