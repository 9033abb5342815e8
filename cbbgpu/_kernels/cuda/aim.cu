#include "probes.cuh"

__device__ real larger_magnitude(real a, real b) { return from_bits(max(magnitude_bits(a), magnitude_bits(b))); }

PASS {
    Norms<real> norms;
    const bool sifts_by_change = is_finite(clearing_ratio), sifts_at_bounds = !signbit(clearing_fall);
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1), weight = slot.load(weights);
        auto learnt = slot.load(diagonal);
        slot.end_loads(point);
        slot.each_lane([&](int k) {
            const Variable at(point[k], before[k], low[k], high[k], l1_weight[k]);
            const real q = at.is_active ? 0 : at.slope, scaled = magnitude(q_scale * q);
            const bool is_blocked = Variable(trial[k], before[k], low[k], high[k], l1_weight[k]).on_bound;
            const bool is_cleared = (sifts_by_change & !is_within(after[k] - before[k], clearing_ratio * q)) |
                                    (sifts_at_bounds & is_blocked & is_within(scaled * (trial[k] - point[k]), clearing_fall));
            const bool is_left = keeps_all ? !at.is_active : !same(trial[k], point[k]) & !is_cleared;

            const real least = least_share * larger_magnitude(point[k], least_size);
            const real distance = larger_magnitude(length * in_metric(scaled, weight[k], learnt[k]), least);
            real target = (is_zero(q) ? idle_multiple : multiple) * point[k] - (is_zero(q) ? 0 : with_sign(distance, q));
            const bool crosses = !is_zero(point[k]) & (signbit(target) != signbit(point[k]));
            if (l1_is != ABSENT) target = crosses & !is_zero(l1_weight[k]) ? 0 : target;
            if (lower_is != ABSENT) target = clip(target, low[k], high[k]);
            trial[k] = is_left ? target : point[k];
            const real s = trial[k] - point[k];
            norms.widen_by_number(Norm::q_norm, same(trial[k], point[k]) ? 0 : q);
            norms.widen(Norm::s_norm, s);
        });
        slot.store(z, trial);
    };
    constexpr int DEPTH = runs_for(4, lower_is, upper_is, l1_is, weights_is);
    each_slot<RUN, DEPTH>(n, aligned(x, z, g, g_new, lower, upper, l1, weights, diagonal), body, [] {});
    norms.write(partials);
}
