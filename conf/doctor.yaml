device: null  # the one GPU to try beside the CPU, such as cuda:1; null is all that there are
