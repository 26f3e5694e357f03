"""What the ops run off the CPU: a Triton kernel that has passed its self-check, or plain torch.

Only the modules named `triton_*` import Triton, and they are imported on first use.
"""
