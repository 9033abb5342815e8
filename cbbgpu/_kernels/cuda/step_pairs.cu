#include "pairs.cuh"

KERNEL cbbgpu_step_pairs(index_t n, const real* x, real* r, const float* S, index_t width, index_t count,
                         const Coefficients b, real step, Given<lower_is> lower, Given<upper_is> upper) {
    const auto body = [&](auto slot) {
        auto point = slot.load(x), residual = slot.load(r), low = slot.load(lower), high = slot.load(upper);
        auto direction = slot.filled(0.0f);
        const Rows rows(slot, S, width, count);
        slot.each_lane([&](int k) { direction[k] = residual[k]; });
        rows.add_to(direction, b, 1);
        slot.each_lane([&](int k) {
            point[k] -= step * direction[k];
            if (lower_is != ABSENT) point[k] = clip(point[k], low[k], high[k]);
        });
        slot.store(r, point);
    };
    each_slot<RUN, LIGHT_DEPTH>(n, aligned(x, r, S, S + width, lower, upper), body, [] {});
}
