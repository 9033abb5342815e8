#include "probes.cuh"

__device__ float larger_magnitude(float a, float b) { return fmaxf(fabsf(a), fabsf(b)); }
__device__ double larger_magnitude(double a, double b) { return from_bits(max(magnitude_bits(a), magnitude_bits(b))); }

// Whether |a| > |b|. It is false if b is NaN.
__device__ bool exceeds(float a, float b) { return fabsf(a) > fabsf(b); }
__device__ bool exceeds(double a, double b) { return magnitude_bits(a) > magnitude_bits(b); }

// The first value unless `test` is 0. Both are finite. A card has twice as many multipliers as units that choose.
__device__ float if_not_zero(float test, float value, float otherwise = 0) {
    const float is_so = one_unless_zero(test);
    return fmaf(is_so, value, (1 - is_so) * otherwise);
}
__device__ double if_not_zero(double test, double value, double otherwise = 0) { return is_zero(test) ? otherwise : value; }

PASS {
    Norms<real> norms;
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1), weight = slot.load(weights);
        auto learnt = slot.load(diagonal);
        slot.end_loads(point);
        slot.each_lane([&](int k) {
            const Variable at(point[k], before[k], low[k], high[k], l1_weight[k]);
            const real q = at.is_active ? 0 : at.slope, scaled = magnitude(q_scale * q);
            const bool is_blocked = Variable(trial[k], before[k], low[k], high[k], l1_weight[k]).on_bound;
            const bool is_spent = is_blocked & !less(clearing_fall, magnitude(scaled * (trial[k] - point[k])));
            const bool is_cleared = exceeds(after[k] - before[k], clearing_ratio * q) | is_spent;
            const bool is_left = (bool(keeps_all) | !same(trial[k], point[k])) & !(is_cleared | at.is_active);

            const real least = least_share * larger_magnitude(point[k], least_size);
            const real distance = larger_magnitude(length * in_metric<diagonal_is>(scaled, weight[k], learnt[k]), least);
            real target = if_not_zero(q, multiple, idle_multiple) * point[k] - if_not_zero(q, with_sign(distance, q));
            const real side = if_not_zero(l1_weight[k], point[k]);
            if (l1_is != ABSENT) target = !is_zero(side) & (signbit(target) != signbit(side)) ? 0 : target;
            if (lower_is != ABSENT) target = clip(target, low[k], high[k]);
            trial[k] = is_left ? target : point[k];
            const real s = trial[k] - point[k];
            norms.widen_by_number(Norm::q_norm, if_not_zero(s, q));
            norms.widen_by_number(Norm::s_norm, s);
        });
        slot.store(z, trial);
    };
    constexpr int WIDE = bytes_of(x_is, z_is, g_is, g_new_is, lower_is, upper_is, l1_is, weights_is);
    constexpr int DEPTH = runs_for(WIDE + 4 * (diagonal_is == VECTOR));
    each_slot<RUN, DEPTH>(n, aligned(x, z, g, g_new, lower, upper, l1, weights, diagonal), body, [] {});
    norms.write(partials);
}
