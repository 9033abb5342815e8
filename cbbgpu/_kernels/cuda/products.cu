#include "totals.cuh"

PASS {
    Totals totals;
    totals.over<depth_for(2)>(n, aligned(u, v), [&](auto slot, auto& sums) {
        auto a = slot.load(u), b = slot.load(v);
        slot.each_lane([&](int k) {
            sums.add(Sum::uu, a[k], a[k]);
            sums.add(Sum::uv, a[k], b[k]);
            sums.add(Sum::vv, b[k], b[k]);
            totals.widen(Norm::u_norm, a[k]);
        });
    });
    totals.write(partials);
}
