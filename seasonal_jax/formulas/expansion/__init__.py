"""Taylor coefficients in the amplitude of the seasons."""
