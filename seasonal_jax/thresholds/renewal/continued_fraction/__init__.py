"""The continued fraction: the paper's equation, kernels that evaluate it, and its root."""
