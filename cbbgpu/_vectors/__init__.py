"""Turns the caller's arrays, nests, bounds, penalties and preconditioners into flat vectors."""
