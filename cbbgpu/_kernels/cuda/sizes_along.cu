#include "probes.cuh"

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
            const real d = scale * way[k], root = rough_root(magnitude(d)), size = magnitude(scaled);
            const real roots = root * rough_root(root * rough_root(magnitude(point[k])));
            sums[int(Sum::rate)] = fma(scaled, d, sums[int(Sum::rate)]);
            sums[int(Sum::unsigned_rate)] = fma(size, magnitude(d), sums[int(Sum::unsigned_rate)]);
            sums[int(Sum::weighted_root)] = fma(size, roots, sums[int(Sum::weighted_root)]);
        });
        UNROLL for (int j = 0; j < SUMS * (sizeof(real) == 4); ++j) totals.sums[j] += parts[j];
    };
    constexpr int DEPTH = runs_for(bytes_of(x_is, g_is, direction_is, z_is, lower_is, upper_is));
    each_slot<RUN, DEPTH>(n, aligned(x, z, g, direction, lower, upper), body, [] {});
    totals.write(partials);
}
