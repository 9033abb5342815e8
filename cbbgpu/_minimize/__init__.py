"""`minimize`: its arguments, their checks, and the run from the first evaluation to the result."""

from .front import minimize  # a pickled partial of it looks here

__all__ = ["minimize"]
