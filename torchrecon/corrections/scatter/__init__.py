"""PET scatter by single-scatter simulation."""
