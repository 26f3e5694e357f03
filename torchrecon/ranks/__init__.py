"""Several processes that make one run, through `torch.distributed`. Private."""
