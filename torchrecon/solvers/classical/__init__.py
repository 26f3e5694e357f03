"""Methods without a penalty."""
