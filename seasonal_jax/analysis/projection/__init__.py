"""What follows the last count of a fit, with bands and under scenarios."""
