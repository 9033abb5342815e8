"""Dicts, lists, tuples and JAX pytrees of arrays, as x0, as its options and as data."""
