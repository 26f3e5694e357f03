"""From a scan's file and the user's options to a `Study`, and back."""
