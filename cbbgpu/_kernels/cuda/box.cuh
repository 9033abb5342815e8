// Steps inside a box.
#include "packs.cuh"

// NaN passes through.
__device__ real clip(real value, real lower, real upper) {
    return value < lower ? lower : value > upper ? upper : value;
}

// `step` already holds the factor t.
__device__ real trial(real x, real direction, real step, real t, real lower, real upper) {
    if (t < 1) {
        lower = clip(x + t * (lower - x), lower, x);
        upper = clip(x + t * (upper - x), x, upper);
    }
    return clip(x - step * direction, lower, upper);
}
