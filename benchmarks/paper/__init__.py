"""The tables and figures of Dai, Hager, Schittkowski and Zhang (2006), rebuilt."""
