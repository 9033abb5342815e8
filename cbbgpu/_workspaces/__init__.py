"""The vectors of each family of methods, and the passes that it runs on them."""
