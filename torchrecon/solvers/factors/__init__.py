"""Factor analysis of dynamic SPECT on a slow camera."""
