"""Models with named parameters, as a model file describes them."""
