"""Components bound to data, in the forms that the solvers take."""
