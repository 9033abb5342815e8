#include "residual.cuh"

PASS {
    PairSums<> sums;
    Norms<float> norms;
    const auto body = [&](auto slot) {
        auto to = slot.load(z, BOUNDED), after = slot.load(g_new), low = slot.load(lower), high = slot.load(upper);
        auto l1_weight = slot.load(l1);
        auto q = slot.filled(0.0f), weight = load_diagonal(slot, diagonal), y = slot.load(last_y);
        Rows rows(slot, Y, width, rows_to_read(stored), newest);
        rows.load(0);
        if (l1_is != ABSENT) slot.end_loads();
        slot.each_lane([&](int k) {
            q[k] = marked_q(Variable(to[k], after[k], low[k], high[k], l1_weight[k]), q_scale);
        });
        write_residual(rows, a, newest_a, q, y, weight, sums, norms, r);
    };
    const bool is_aligned = aligned(z, g_new, lower, upper, l1, diagonal, Y, Y + width, last_y, r);
    each_slot<RUN, LIGHT_DEPTH>(n, is_aligned, body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
