#include "residual.cuh"

KERNEL cbbgpu_residual(index_t n, double* partials, const real* z, const real* g_new, Given<lower_is> lower,
                       Given<upper_is> upper, Given<l1_is> l1, Given<diagonal_is, const float> diagonal, real q_scale,
                       const float* Y, index_t width, index_t count, index_t skip, const Coefficients a, real last_a,
                       const float* last_y, real* r) {
    PairSums<> sums;
    Norms<float> norms;
    const auto body = [&](auto slot) {
        auto to = slot.load(z, BOUNDED), after = slot.load(g_new), low = slot.load(lower), high = slot.load(upper);
        auto price = slot.load(l1);
        auto q = slot.filled(0.0f), weight = load_diagonal(slot, diagonal), y = slot.load(last_y);
        const Rows rows(slot, Y, width, rows_to_read(count), skip);
        slot.each_lane([&](int k) {
            q[k] = marked_q(Stands(to[k], after[k], low[k], high[k], price[k]), q_scale);
        });
        write_residual(rows, a, last_a, q, y, weight, sums, norms, r);
    };
    const bool is_aligned = aligned(z, g_new, lower, upper, l1, diagonal, Y, Y + width, last_y, r);
    each_slot<RUN, LIGHT_DEPTH>(n, is_aligned, body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
