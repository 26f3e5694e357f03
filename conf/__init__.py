"""Hydra configuration groups, shipped as `torchrecon.conf`."""
