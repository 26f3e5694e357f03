"""The training of the weights that `method=learned` ships with, and their tests."""
