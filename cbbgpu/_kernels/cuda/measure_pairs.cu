#define MOST_NEAR l1_is != ABSENT && sizeof(real) == 8 ? 9 : 10  // or it spills
#include "pair_sums.cuh"

constexpr bool BOUNDED = lower_is != ABSENT, PENALISED = l1_is != ABSENT;

PASS {
    PairSums<int(Sum::penalty) + PENALISED> sums;
    Norms<real> norms;
    const auto body = [&](auto slot) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1);
        auto steps = slot.filled(0.0f), changes = steps, free = steps;
        auto weight = load_diagonal(slot, diagonal), old_s = slot.load(last_s), old_y = slot.load(last_y);
        slot.each_lane([&](int k) {
            const Activity<BOUNDED, PENALISED> at(to[k], after[k], low[k], high[k], l1_weight[k]);
            const real s = to[k] - from[k], y = unless(at.on_bound & is_zero(s), after[k] - before[k]);
            const real q = at.q();
            sums.add_wide(Sum::slope, PENALISED ? slope_along(from[k], to[k], before[k], l1_weight[k]) : before[k], s);
            if (PENALISED) sums.add_wide(Sum::penalty, l1_weight[k], with_sign(to[k], real(1)));
            sums.add_wide(Sum::sy, s, y);
            norms.widen(Norm::grad_norm, q);

            steps[k] = x_scale * s, changes[k] = g_scale * y, free[k] = g_scale * q;
            const float s_scaled = diagonal_is == VECTOR ? __fdividef(steps[k], weight[k]) : steps[k];
            const float y_scaled = changes[k] * weight[k];
            sums.add(Sum::path, at.on_bound ? 0 : steps[k], free[k]);
            sums.add(Sum::sq, steps[k], free[k]);
            sums.add(Sum::s_last_y, steps[k], old_y[k]);
            sums.add(Sum::ss, steps[k], s_scaled);
            sums.add(Sum::ss_last, old_s[k], s_scaled);
            sums.add(Sum::yy, changes[k], y_scaled);
            sums.add(Sum::yy_last, old_y[k], y_scaled);
            sums.add(Sum::plain_ss, steps[k], steps[k]);
            sums.add(Sum::plain_yy, changes[k], changes[k]);
        });
        const auto add_row = [&](int j, const auto& row) {
            sums.add(RowSum::Sq, j, row, free);
            sums.add(RowSum::Sy, j, row, changes);
        };
        if constexpr (CAPACITY == 1) add_row(0, old_s);
        else Rows(slot, S, width, stored).each(add_row);
    };
    const bool is_aligned = aligned(x, z, g, g_new, lower, upper, l1, diagonal, S, S + width, last_s, last_y);
    each_slot<RUN, DEPTH>(n, is_aligned, body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
