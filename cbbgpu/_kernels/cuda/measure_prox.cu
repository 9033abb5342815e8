#include "totals.cuh"

PASS {
    Totals totals;
    totals.over<depth_for(4)>(n, aligned(x, z, g, g_new), [&](auto slot, auto& sums) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        slot.each_lane([&](int k) {
            const real s = to[k] - from[k], y = after[k] - before[k];
            sums.add(Sum::slope, before[k], s);
            sums.add(Sum::ss, s, s);
            sums.add(Sum::sy, s, y);
            sums.add(Sum::yy, y, y);
            totals.widen(Norm::subgradient_norm, y - rate * s);
            totals.widen(Norm::g_norm, after[k]);
            totals.widen(Norm::z_norm, to[k]);
        });
    });
    totals.write(partials);
}
