"""Compiled CPU inner loops, each beside the plain torch version that defines it. Private."""

__all__: list[str] = []
