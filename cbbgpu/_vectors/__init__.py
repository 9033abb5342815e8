"""Which vector plays which role."""
