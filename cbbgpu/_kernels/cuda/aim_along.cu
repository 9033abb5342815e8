#include "probes.cuh"

PASS {
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z), low = slot.load(lower), high = slot.load(upper);
        auto way = slot.load(direction);
        slot.end_loads(point);
        slot.each_lane([&](int k) {
            real target = point[k] - length * way[k];
            if (lower_is != ABSENT) target = clip(target, low[k], high[k]);
            trial[k] = is_within(target - point[k], trial[k] - point[k]) ? trial[k] : target;
        });
        slot.store(z, trial);
    };
    constexpr int DEPTH = runs_for(bytes_of(x_is, z_is, direction_is, lower_is, upper_is));
    each_slot<RUN, DEPTH>(n, aligned(x, z, direction, lower, upper), body, [] {});
}
