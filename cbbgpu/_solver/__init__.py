"""The method itself. It sees Python floats only, never a vector."""
