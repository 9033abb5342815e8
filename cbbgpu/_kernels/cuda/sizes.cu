#include "probes.cuh"

__device__ real imbalance_of(real q, real l1) { return is_zero(l1) ? 0 : quotient(q, l1); }

PASS {
    Totals totals;
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z, !keeps_all), gradient = slot.load(g);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1), weight = slot.load(weights);
        auto learnt = slot.load(diagonal);
        slot.end_loads(point);
        // The scale and the roots keep these terms in range, so float32 adds a slot's own.
        real parts[SUMS] = {}, *const sums = sizeof(real) == 8 ? reinterpret_cast<real*>(totals.sums) : parts;
        slot.each_lane([&](int k) {
            const Variable at(point[k], gradient[k], low[k], high[k], l1_weight[k]);
            const bool is_cleared = !keeps_all & same(trial[k], point[k]);
            const real whole = at.is_active ? 0 : at.slope, q = is_cleared ? 0 : whole;
            totals.widen_by_number(Norm::cleared_norm, sizeof(real) == 4 ? whole - q : is_cleared ? whole : 0);
            const real scaled = magnitude(q_scale * q), d = in_metric<diagonal_is>(scaled, weight[k], learnt[k]);
            const real root = rough_root(d), roots = root * rough_root(root * rough_root(magnitude(point[k])));
            sums[int(Sum::rate)] = fma(scaled, d, sums[int(Sum::rate)]);
            sums[int(Sum::weighted_root)] = fma(scaled, roots, sums[int(Sum::weighted_root)]);
            if (l1_is == SCALAR) totals.widen_by_number(Norm::imbalance, q);
            if (l1_is == VECTOR) totals.widen(Norm::imbalance, imbalance_of(q, l1_weight[k]));
        });
        UNROLL for (int j = 0; j < SUMS * (sizeof(real) == 4); ++j) totals.sums[j] += parts[j];
    };
    constexpr int WIDE = bytes_of(x_is, z_is, g_is, lower_is, upper_is, l1_is, weights_is);
    constexpr int DEPTH = runs_for(WIDE + 4 * (diagonal_is == VECTOR));
    each_slot<RUN, DEPTH>(n, aligned(x, z, g, lower, upper, l1, weights, diagonal), body, [] {});
    if (l1_is == SCALAR) {  // one division serves all
        auto& largest = totals.bits[int(Norm::imbalance)];
        largest = magnitude_bits(imbalance_of(from_bits(largest), Slot<LANES, 1, false>{0, 0}.load(l1)[0]));
    }
    totals.write(partials);
}
