"""The checking of a model file's keys, and everything about a model except its values."""
