"""The parts of a `Study`. Each checks its own fields, and fills in their defaults."""
