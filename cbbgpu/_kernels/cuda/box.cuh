// A step along the gradient, inside a box.
#include "totals.cuh"

// `step` already holds the factor t.
__device__ real trial(real x, real direction, real step, real t, real lower, real upper) {
    if (less(t, real(1))) {
        lower = clip(x + t * (lower - x), lower, x);
        upper = clip(x + t * (upper - x), x, upper);
    }
    return clip(x - step * direction, lower, upper);
}
