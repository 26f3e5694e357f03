"""Compiled loops for CPUs and GPUs, each beside the torch version that defines it. Private."""

__all__: list[str] = []
