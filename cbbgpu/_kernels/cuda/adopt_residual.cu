#include "pair_sums.cuh"

PASS {
    PairSums<> sums;
    Norms<float> norms;
    const auto body = [&](auto slot) {
        auto residual = slot.load(r), scaled_r = slot.load(Cr), scaled_y = slot.load(Cy);
        auto values = slot.filled(0.0f), y = slot.load(last_y);
        Rows rows(slot, Y, width, stored);
        rows.load(0);
        slot.each_lane([&](int k) {
            values[k] = scale * scaled_r[k];
            sums.add(Sum::wr, residual[k], values[k]);
            sums.add(Sum::yy, y[k], scale * scaled_y[k]);
            norms.widen(Norm::r_norm, values[k]);
            residual[k] = values[k];
        });
        rows.forwards([&] { sums.add(RowSum::Yr, rows.group, rows.first, values); });
        slot.store(r, residual);
    };
    each_slot<RUN, LIGHT_DEPTH>(n, aligned(r, Cr, Cy, Y, Y + width, last_y), body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
