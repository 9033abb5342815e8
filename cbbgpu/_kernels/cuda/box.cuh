// A step along the gradient, inside a box.
#include "totals.cuh"

__device__ real weighted(real weight, real value) { return weights_is == VECTOR ? weight * value : value; }

// The trial point. `free` is where the step would end with no bounds.
template <typename Place, typename Lanes>
__device__ Lanes trial(Place slot, const Lanes& x, const Lanes& free, real t, Lanes lower, Lanes upper) {
    const auto shrink_box = [&](int k) {
        lower[k] = clip(x[k] + t * (lower[k] - x[k]), lower[k], x[k]);
        upper[k] = clip(x[k] + t * (upper[k] - x[k]), x[k], upper[k]);
    };
    Lanes z = free;
    if (less(t, real(1))) {
        slot.each_lane([&](int k) { shrink_box(k), z[k] = clip(free[k], lower[k], upper[k]); });  // rare
    } else {
        slot.each_lane([&](int k) { z[k] = clip(free[k], lower[k], upper[k]); });
    }
    return z;
}
