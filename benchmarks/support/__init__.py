"""What the scripts share: options, tables, clocks, and the peer solvers."""
