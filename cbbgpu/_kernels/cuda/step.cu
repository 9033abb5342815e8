#include "totals.cuh"

PASS {
    each_slot<depth_for(2)>(n, aligned(x, g, out), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g);
        slot.each_lane([&](int k) { point[k] -= step * gradient[k]; });
        slot.store(out, point);
    });
}
