"""Methods for linear ODE and compartment models."""
