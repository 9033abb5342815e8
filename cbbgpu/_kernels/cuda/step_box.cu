#include "box.cuh"

KERNEL cbbgpu_step_box(index_t n, const real* x, const real* g, real step, real t, Given<lower_is> lower,
                       Given<upper_is> upper, Given<weights_is> weights, real* out) {
    each_slot(n, aligned(x, g, lower, upper, weights, out), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g), weight = slot.load(weights);
        auto low = slot.load(lower), high = slot.load(upper);
        slot.each_lane([&](int k) { point[k] = trial(point[k], weight[k] * gradient[k], step, t, low[k], high[k]); });
        slot.store(out, point);
    });
}
