#include "pair_sums.cuh"
#include "parts.cuh"

constexpr bool BOUNDED = lower_is != ABSENT, PENALISED = l1_is != ABSENT;

PASS {
    PairSums<int(Sum::penalty) + PENALISED> sums;
    Norms<real> norms;
    float qq = 0;  // since the last flush
    const auto body = [&](auto slot) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1);
        auto steps = slot.filled(0.0f), changes = steps, free = steps;
        auto weight = load_diagonal(slot, diagonal), old_s = slot.load(last_s), old_y = slot.load(last_y);
        Rows rows(slot, S, width, stored);
        if (ROWS_FIT && CAPACITY > 1) rows.load(0);  // a lone row is the last s
        slot.end_loads(ROWS_FIT || sizeof(real) == 4 ? to : before);  // the choice that keeps the loads together
        slot.each_lane([&](int k) {
            const Activity<BOUNDED, PENALISED> at(to[k], after[k], low[k], high[k], l1_weight[k]);
            const real s = to[k] - from[k];
            const bool stayed = at.on_bound & is_zero(s);
            const real y = unless(stayed, after[k] - before[k]), q = at.q();
            const real pull = pull_along(from[k], to[k], l1_weight[k]);
            sums.add_wide(Sum::slope, PENALISED ? before[k] + pull : before[k], s);
            if (PENALISED) sums.add_wide(Sum::penalty, pull, to[k]);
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
            // Those that stayed are left out. Each dtype has the form that needs the fewest registers.
            if (PARTS && sizeof(real) == 4 && !stayed) qq = fmaf(free[k], free[k] * weight[k], qq);
            if (PARTS && sizeof(real) == 8) qq = fmaf(at.on_bound & (steps[k] == 0) ? 0 : free[k], free[k] * weight[k], qq);
        });
        const auto add_rows = [&](const auto* group, int first) {
            sums.add(RowSum::Sq, group, first, free);
            sums.add(RowSum::Sy, group, first, changes);
        };
        if constexpr (CAPACITY == 1) {
            add_rows(&old_s, 0);
        } else if constexpr (ROWS_FIT) {
            add_rows(rows.group, 0);
        } else {
            rows.each_group([&] { add_rows(rows.group, rows.first); });
        }
    };
    const auto flush = [&](int part) {
        if constexpr (PARTS > 0) {
            sums.deposit(PartSum::part_qq, part, qq);
            sums.deposit(PartSum::part_yy, part, sums.parts[int(Sum::yy)]);
            qq = 0;
        }
        sums.flush();
    };
    const bool is_aligned = aligned(x, z, g, g_new, lower, upper, l1, diagonal, S, S + width, last_s, last_y);
    each_slot_by_part(edges, n, is_aligned, body, flush);
    sums.write(partials);
    norms.write(partials);
}
