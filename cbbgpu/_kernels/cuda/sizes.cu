#include "totals.cuh"

// Of the magnitude, to six digits. An exact root would cost more than the loads.
__device__ float fourth_root(float value) { return rsqrtf(rsqrtf(fabsf(value))); }
__device__ double fourth_root(double value) {
    double root = from_bits(magnitude_bits(value));
    UNROLL for (int twice = 0; twice < 2; ++twice) asm("rsqrt.approx.ftz.f64 %0, %0;" : "+d"(root));
    return root;
}

__device__ real imbalance_of(real q, real l1) { return is_zero(l1) ? 0 : quotient(q, l1); }

PASS {
    Totals totals;
    unsigned free = 0;
    each_slot<depth_for(2, lower_is, upper_is, l1_is)>(n, aligned(x, g, lower, upper, l1), [&](auto slot) {
        auto point = slot.load(x), gradient = slot.load(g);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1);
        slot.end_loads(point);
        // The scale and the root keep these terms in range, so float32 adds a slot's own.
        real parts[SUMS] = {}, *const sums = sizeof(real) == 8 ? reinterpret_cast<real*>(totals.sums) : parts;
        float count = 0;
        slot.each_lane([&](int k) {
            const Activity<lower_is != ABSENT, l1_is != ABSENT> at(point[k], gradient[k], low[k], high[k], l1_weight[k]);
            const real q = at.is_active ? 0 : at.slope, scaled = scale * q, square = scaled * scaled;
            const real free_x = sizeof(real) == 4 ? one_unless_zero(q) * point[k] : is_zero(q) ? 0 : point[k];
            const real root = fourth_root(free_x);
            count += one_unless_zero(q);
            sums[int(Sum::weight)] += square;
            sums[int(Sum::weighted_root)] = fma(square, root, sums[int(Sum::weighted_root)]);
            sums[int(Sum::root)] += root;
            totals.widen_by_number(Norm::free_norm, free_x);
            totals.widen_by_number(Norm::x_norm, point[k]);
            if (l1_is == SCALAR) totals.widen_by_number(Norm::imbalance, q);
            if (l1_is == VECTOR) totals.widen(Norm::imbalance, imbalance_of(q, l1_weight[k]));
        });
        free += int(count);
        UNROLL for (int j = 0; j < SUMS * (sizeof(real) == 4); ++j) totals.sums[j] += parts[j];
    });
    totals.sums[int(Sum::free)] = free;
    if (l1_is == SCALAR) {  // one division serves all
        auto& largest = totals.bits[int(Norm::imbalance)];
        largest = magnitude_bits(imbalance_of(from_bits(largest), Slot<LANES, 1, false>{0, 0}.load(l1)[0]));
    }
    totals.write(partials);
}
