"""The Poisson likelihood with a regularizer."""
