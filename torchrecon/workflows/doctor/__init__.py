"""`tr.doctor`: what is installed, and whether each kernel is right and fast on each device."""
