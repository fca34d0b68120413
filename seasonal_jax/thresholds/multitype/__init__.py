"""Methods for matrix kernels and models by age of infection."""
