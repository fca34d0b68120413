"""R0, the growth rate, and what else follows from the linearised model."""
