#include "packs.cuh"

KERNEL cbbgpu_step(index_t n, const real* x, const real* g, real step, real* out) {
    each_slot(n, [&](Slot slot) {
        Pack point = slot.load(x), gradient = slot.load(g);
        slot.each_lane([&](int k) { point[k] -= step * gradient[k]; });
        slot.store(out, point);
    });
}
