"""The Laplacian pyramid behind `Grid`: its levels, and the steps into which a fused kernel set cuts its work.

R halves each axis of a grid, by smoothing with (1, 2, 1) and adding up pairs. P is its transpose. Each level has the
*band* v - P R v, and hands R v to the next. A *cell* is the points that one point of the next level stands for, and it
has a weight. With B for all the bands and W for their weights, the operator is M = B' W B.

All of it is in float32. `docs/method.md` says how the weights are learnt.
"""
