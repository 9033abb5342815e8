#include "probes.cuh"

// A float32 direction is in range as it is, so its scale waits for the totals.
constexpr bool IS_NARROW = direction_is == NARROW;

PASS {
    Totals totals;
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z), gradient = slot.load(g);
        auto low = slot.load(lower), high = slot.load(upper);
        auto way = slot.load(direction);
        slot.end_loads(point);
        // The scale and the roots keep these terms in range, so float32 adds a slot's own.
        real parts[SUMS] = {}, *const sums = sizeof(real) == 8 ? reinterpret_cast<real*>(totals.sums) : parts;
        slot.each_lane([&](int k) {
            const Variable at(point[k], gradient[k], low[k], high[k]);
            const bool is_cleared = (z_is != ABSENT) & same(trial[k], point[k]);
            const real whole = at.is_active ? 0 : at.slope, scaled = q_scale * (is_cleared ? 0 : whole);
            totals.widen_by_number(Norm::cleared_norm, is_cleared ? whole : 0);
            const auto d = way[k] * decltype(way[k] + 0)(IS_NARROW ? 1 : scale);
            const auto root = rough_root(magnitude(d));
            const real wide = d, size = magnitude(scaled);
            // A rough root reads half of a float64. The test reads the rest, which keeps the loads wide.
            const real of_x = is_zero(point[k]) ? 0 : rough_root(rough_root(magnitude(point[k])));
            const real roots = root * rough_root(root) * of_x;
            sums[int(Sum::rate)] = fma(scaled, wide, sums[int(Sum::rate)]);
            sums[int(Sum::unsigned_rate)] = fma(size, magnitude(wide), sums[int(Sum::unsigned_rate)]);
            sums[int(Sum::weighted_root)] = fma(size, roots, sums[int(Sum::weighted_root)]);
        });
        UNROLL for (int j = 0; j < SUMS * (sizeof(real) == 4); ++j) totals.sums[j] += parts[j];
    };
    constexpr int DEPTH = runs_for(bytes_of(x_is, g_is, direction_is, z_is, lower_is, upper_is));
    each_slot<RUN, DEPTH>(n, aligned(x, z, g, direction, lower, upper), body, [] {});
    if (IS_NARROW) {
        const real root = rough_root(scale);
        totals.sums[int(Sum::rate)] *= scale, totals.sums[int(Sum::unsigned_rate)] *= scale;
        totals.sums[int(Sum::weighted_root)] *= root * rough_root(root);
    }
    totals.write(partials);
}
