"""Everything that depends on how XLA compiles."""
