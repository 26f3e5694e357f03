"""Images of any format, NIfTI, and what a sidecar says of them."""
