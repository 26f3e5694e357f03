# Needs CUDA and the torch-radon package. It is checked against the built-in projector first.
name: torch_radon
