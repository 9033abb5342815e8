"""The scalars that go to a pass and that come back: all that the solver and the kernels share."""
