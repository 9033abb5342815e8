#include "pair_sums.cuh"

constexpr bool MASKED = unused_is != ABSENT;

PASS {
    PairSums<> sums;
    Norms<float> norms;
    const auto body = [&](auto slot) {
        auto residual = slot.load(r), gradient = slot.load(g, MASKED);
        auto scaled_r = slot.load(Cr);
        auto scaled_y = slot.load(Cy);
        auto is_unused = slot.load(unused);
        auto values = slot.filled(0.0f), s = slot.load(last_s), y = slot.load(last_y), weight = load_diagonal(slot, diagonal);
        Rows rows(slot, Y, width, stored);
        rows.load(0);
        slot.end_loads(residual);
        slot.each_lane([&](int k) {
            const float old = residual[k], inverse_root = diagonal_is == ABSENT ? 1 : rsqrtf(weight[k]);
            const float root = weight[k] * inverse_root, entered = root * y[k];
            const bool is_marked = fabsf(old) > OUTWARD / 2;
            const bool is_ignored = MASKED & !is_zero(is_unused[k]) & is_zero(gradient[k]);
            const float product = is_marked | is_ignored ? 0 : float(scale * scaled_r[k]);
            values[k] = root * product;
            sums.add(Sum::wr, old, inverse_root * product);
            sums.add(Sum::ss, inverse_root * s[k], inverse_root * s[k]);
            sums.add(Sum::spread, fabsf(s[k]), fabsf(y[k]));
            sums.add(Sum::yy, entered, Cy_is == ABSENT ? entered : float(scale * scaled_y[k]));
            norms.widen(Norm::r_norm, values[k]);
            residual[k] = is_marked ? old : values[k];
        });
        rows.forwards([&] { sums.add(RowSum::Yr, rows.group, rows.first, values); });
        slot.store(r, residual);
    };
    const bool is_aligned = aligned(r, g, unused, Cr, Cy, diagonal, Y, Y + width, last_s, last_y);
    each_slot<RUN, LIGHT_DEPTH>(n, is_aligned, body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
