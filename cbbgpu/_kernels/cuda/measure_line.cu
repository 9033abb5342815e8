#include "totals.cuh"

PASS {
    Totals totals;
    constexpr int DEPTH = depth_for(3, p_is, p_new_is, weights_is);
    totals.over<DEPTH>(n, aligned(g, g_new, d, p, p_new, weights), [&](auto slot, auto& sums) {
        auto before = slot.load(g), after = slot.load(g_new), direction = slot.load(d);
        auto p_before = slot.load(p), p_after = slot.load(p_new), weight = slot.load(weights);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            real scaled_g = after[k], scaled_y = y;
            if (weights_is == VECTOR) scaled_g *= weight[k], scaled_y *= weight[k];
            if (p_is == VECTOR) scaled_g = p_after[k], scaled_y = p_after[k] - p_before[k];
            sums.add(Sum::dg, direction[k], after[k]);
            sums.add(Sum::dy, direction[k], y);
            sums.add(Sum::gg, after[k], scaled_g);
            sums.add(Sum::gy, after[k], scaled_y);
            sums.add(Sum::yy, y, scaled_y);
            totals.widen(Norm::grad_norm, after[k]);
            totals.widen(Norm::direction_norm, scaled_g);
        });
    });
    totals.write(partials);
}
