"""What a solver sees of a scan: one interface, and a model for each kind of data."""
