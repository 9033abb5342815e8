"""Translates PTX to C."""

from .module import translate

__all__ = ["translate"]
