"""Solves and passes at the limit of memory."""
