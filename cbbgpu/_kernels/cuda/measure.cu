#include "totals.cuh"

KERNEL cbbgpu_measure(index_t n, double* partials, const real* g, const real* g_new) {
    Totals totals;
    totals.over<depth_for(2)>(n, aligned(g, g_new), [&](auto slot, auto& sums) {
        auto before = slot.load(g), after = slot.load(g_new);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            sums.add(Sum::gg, after[k], after[k]);
            sums.add(Sum::gy, before[k], y);
            sums.add(Sum::yy, y, y);
            totals.widen(Norm::grad_norm, after[k]);
        });
    });
    totals.write(partials);
}
