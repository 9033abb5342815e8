#include "probes.cuh"

PASS {
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z);
        auto learnt = slot.load(diagonal);
        slot.end_loads();
        slot.each_lane([&](int k) {
            const float rescaled = (same(trial[k], point[k]) ? others : factor) * learnt[k];
            learnt[k] = fminf(fmaxf(rescaled, 1 / DIAGONAL_RANGE), DIAGONAL_RANGE);
        });
        slot.store(diagonal, learnt);
    };
    each_slot<RUN, runs_for(bytes_of(x_is, z_is) + 4)>(n, aligned(x, z, diagonal), body, [] {});
}
