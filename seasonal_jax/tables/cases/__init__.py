"""Case counts, read from files as people and agencies save them."""
