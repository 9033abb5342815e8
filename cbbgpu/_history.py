"""Stored pickles look for `History` here."""

from ._watch.history import History

__all__ = ["History"]
