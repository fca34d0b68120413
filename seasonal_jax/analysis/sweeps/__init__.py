"""R0, r and the final size at many points of parameter space."""
