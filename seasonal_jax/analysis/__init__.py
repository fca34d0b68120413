"""What takes many solves: sweeps, sensitivity, critical values, timing, fits and projections."""
