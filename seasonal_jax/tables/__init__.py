"""Tables as others publish them: counts, contacts, populations and climate."""
