#include "probes.cuh"

PASS {
    const auto body = [&](auto slot) {
        auto point = slot.load(x), trial = slot.load(z);
        auto learnt = slot.load(diagonal);
        slot.end_loads();
        slot.each_lane([&](int k) {
            const float rescaled = fminf(fmaxf(float(factor * learnt[k]), 1 / DIAGONAL_RANGE), DIAGONAL_RANGE);
            learnt[k] = same(trial[k], point[k]) ? learnt[k] : rescaled;
        });
        slot.store(diagonal, learnt);
    };
    each_slot<RUN, runs_for(2) + 1>(n, aligned(x, z, diagonal), body, [] {});
}
