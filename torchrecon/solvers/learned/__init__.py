"""The trained network that ships with the package, and the solver that runs it."""
