"""What users describe. A model describes; it does not solve."""
