#include "totals.cuh"

PASS {
    constexpr int DEPTH = depth_for(2, lower_is, upper_is, weights_is, l1_is);
    each_slot<DEPTH>(n, aligned(x, g, lower, upper, weights, l1, out), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g), weight = slot.load(weights), l1_weight = slot.load(l1);
        auto low = slot.load(lower), high = slot.load(upper);
        slot.each_lane([&](int k) {
            const real rate = weights_is == VECTOR ? step * weight[k] : step;
            const real free = point[k] - rate * gradient[k], threshold = rate * l1_weight[k];
            const real shrunk = free - with_sign(threshold, free);
            point[k] = clip(magnitude_bits(free) > magnitude_bits(threshold) ? shrunk : 0, low[k], high[k]);
        });
        slot.store(out, point);
    });
}
