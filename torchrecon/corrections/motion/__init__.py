"""Rigid head motion, estimated from the frames of a scan or of a series."""
