"""The code that works on vectors."""
