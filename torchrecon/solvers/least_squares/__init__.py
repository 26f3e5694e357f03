"""Least squares with a regularizer."""
