#include "totals.cuh"

// A pack has an even number of lanes, so no pair is split.
PASS {
    Totals totals;
    each_slot<depth_for(2)>(n, aligned(x, out), [&](auto slot) {
        auto point = slot.load(x), g = point;
        real valleys = 0, offsets = 0;
        UNROLL for (int k = 0; k < slot.COUNT; k += 2) {
            if (!slot.has(k)) continue;
            const real a = point[k], offset = 1 - a, valley = slot.has(k + 1) ? point[k + 1] - a * a : 0;
            g[k] = -400 * a * valley - 2 * offset;
            g[k + 1] = 200 * valley;
            valleys = fma(valley, valley, valleys);
            offsets = fma(offset, offset, offsets);
        }
        totals.sums[int(Sum::f)] += fma(real(100), valleys, offsets);
        slot.store(out, g);
    });
    totals.write(partials);
}
