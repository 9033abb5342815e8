"""Other libraries' conventions, translated to ours."""
