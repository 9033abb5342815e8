#include "pairs.cuh"

__device__ real on_same_side(real z, real x, real g, real l1) {
    const bool may_move = !is_zero(x) | (magnitude_bits(g) > magnitude_bits(l1));
    const bool is_negative = is_zero(x) ? !signbit(g) : signbit(x);
    return (may_move & (bool(signbit(z)) == is_negative) & !is_zero(z)) | is_zero(l1) ? z : 0;
}

PASS {
    const auto body = [&](auto slot) {
        auto point = slot.load(x), residual = slot.load(r), low = slot.load(lower), high = slot.load(upper);
        auto l1_weight = slot.load(l1), gradient = slot.load(g, l1_is != ABSENT);
        auto direction = slot.filled(0.0f);
        Rows rows(slot, S, width, stored);
        rows.load(0);
        slot.each_lane([&](int k) { direction[k] = residual[k]; });
        rows.add_to(direction, b, 1);
        slot.each_lane([&](int k) {
            const real z = point[k] - step * direction[k];
            point[k] = l1_is == ABSENT ? z : on_same_side(z, point[k], gradient[k], l1_weight[k]);
            if (lower_is != ABSENT) point[k] = clip(point[k], low[k], high[k]);
        });
        slot.store(r, point);
    };
    each_slot<RUN, LIGHT_DEPTH>(n, aligned(x, r, S, S + width, lower, upper, l1, g), body, [] {});
}
