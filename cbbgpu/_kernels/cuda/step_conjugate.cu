#include "totals.cuh"

PASS {
    const bool is_fresh = beta == 0;
    each_slot<depth_for(3, weights_is)>(n, aligned(x, g, d, weights, out), [&](auto slot) {
        auto point = slot.load(x), p = slot.load(g), direction = slot.load(d), weight = slot.load(weights);
        slot.each_lane([&](int k) {
            if (weights_is == VECTOR) p[k] *= weight[k];
            direction[k] = is_fresh ? p[k] : p[k] + beta * direction[k];
            point[k] -= step * direction[k];
        });
        slot.store(d, direction);
        slot.store(out, point);
    });
}
