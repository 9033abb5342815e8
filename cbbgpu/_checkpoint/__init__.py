"""Saving a solve and resuming it. `docs/checkpoints.md` describes the format."""

from .store import Checkpoints, saved_settings

__all__ = ["Checkpoints", "saved_settings"]
