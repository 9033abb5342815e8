#include "box.cuh"

PASS {
    constexpr int DEPTH = depth_for(2, lower_is, upper_is, weights_is);
    each_slot<DEPTH>(n, aligned(x, g, lower, upper, weights, out), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g), weight = slot.load(weights);
        auto low = slot.load(lower), high = slot.load(upper);
        auto free = point;
        slot.each_lane([&](int k) { free[k] -= step * weighted(weight[k], gradient[k]); });
        slot.store(out, trial(slot, point, free, t, low, high));
    });
}
