"""Where things are: the image grid, and scanners."""
