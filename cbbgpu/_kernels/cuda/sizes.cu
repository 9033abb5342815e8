#include "totals.cuh"

// Of the magnitude, to six digits. An exact root would cost more than the loads.
__device__ float fourth_root(float value) { return rsqrtf(rsqrtf(fabsf(value))); }
__device__ double fourth_root(double value) {
    double root = with_sign(value, 1.0);
    UNROLL for (int twice = 0; twice < 2; ++twice) asm("rsqrt.approx.ftz.f64 %0, %0;" : "+d"(root));
    return root;
}

PASS {
    Totals totals;
    totals.over<depth_for(2, lower_is, upper_is, l1_is)>(n, aligned(x, g, lower, upper, l1), [&](auto slot, auto& sums) {
        auto point = slot.load(x), gradient = slot.load(g);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1);
        slot.end_loads();
        slot.each_lane([&](int k) {
            const real q = Activity<lower_is != ABSENT, l1_is != ABSENT>(point[k], gradient[k], low[k], high[k], l1_weight[k]).q();
            const float scaled = scale * q, is_free = !is_zero(q);
            const real root = fourth_root(point[k]);
            sums.add(Sum::weight, scaled, scaled);
            sums.add(Sum::weighted_root, scaled * scaled, root);
            sums.add(Sum::free, is_free, 1);
            sums.add(Sum::root, is_free, root);
            totals.widen(Norm::free_norm, is_zero(q) ? 0 : point[k]);
            totals.widen(Norm::x_norm, point[k]);
            if (l1_is != ABSENT) totals.widen(Norm::imbalance, is_zero(l1_weight[k]) ? 0 : quotient(q, l1_weight[k]));
        });
    });
    totals.write(partials);
}
