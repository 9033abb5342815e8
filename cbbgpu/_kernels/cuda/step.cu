#include "totals.cuh"

KERNEL cbbgpu_step(index_t n, const real* x, const real* g, real step, real* out) {
    each_slot<depth_for(2)>(n, aligned(x, g, out), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g);
        slot.each_lane([&](int k) { point[k] -= step * gradient[k]; });
        slot.store(out, point);
    });
}
