// Forms r in one slot, for `residual` and `store_pair`, which must give it the same bits.
#include "pair_sums.cuh"

constexpr bool BOUNDED = lower_is != ABSENT;
typedef Activity<BOUNDED, l1_is != ABSENT> Variable;

// A lone row is the newest one, which is read apart.
__device__ int rows_to_read(index_t count) { return CAPACITY == 1 ? 0 : count; }

// Keeps what r needs of a variable's gradient in one float: q, or OUTWARD where it is active.
__device__ float marked_q(const Variable& at, real q_scale) {
    const float mark = at.on_upper ? -OUTWARD : OUTWARD, q = q_scale * at.slope;
    return at.is_active ? mark : q;
}

template <typename Place, typename Row>
__device__ void write_residual(Rows<Place>& Y, const Coefficients& a, float newest_a, const Row& q,
                               const Row& newest_y, const Row& diagonal, PairSums<>& sums, Norms<float>& norms, real* r) {
    Row values;
    Values<real, Place::COUNT> marked;
    const auto is_active = [&](int k) { return BOUNDED && fabsf(q[k]) == OUTWARD; };
    UNROLL for (int k = 0; k < Place::COUNT; ++k) values[k] = is_active(k) ? 0 : q[k];
    Y.add_to(values, a, -1);
    UNROLL for (int k = 0; k < Place::COUNT; ++k) {
        values[k] = diagonal[k] * fmaf(-newest_a, newest_y[k], values[k]);
        marked[k] = is_active(k) ? q[k] : values[k];
        sums.add(Sum::yr, newest_y[k], values[k]);
        norms.widen(Norm::r_norm, values[k]);
    }
    Y.backwards([&] { sums.add(RowSum::Yr, Y.group, Y.first, values); });
    Y.slot.store(r, marked);
}
