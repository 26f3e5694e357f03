"""Random objects and random scans of them, to train networks on."""
