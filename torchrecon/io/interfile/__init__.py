"""Interfile: sinograms, projections and images."""
