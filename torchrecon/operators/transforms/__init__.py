"""From an image to another form of it."""
