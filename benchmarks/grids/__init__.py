"""`precondition=cbbgpu.Grid()`: its evaluations as a grid is refined, where it is no help, and what it costs."""
