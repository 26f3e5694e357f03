"""Tables of blood, frame times and region curves, and their sidecars."""
