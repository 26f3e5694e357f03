"""From an image to what a scanner sees of it."""
