"""Saving a solve and resuming it. `docs/checkpoints.md` describes the format."""

from .store import Checkpoints

__all__ = ["Checkpoints"]
