#include "totals.cuh"

// A pack has an even number of lanes, so no pair is split.
KERNEL cbbgpu_rosenbrock(index_t n, double* partials, const real* x, real* out) {
    Totals totals;
    each_slot(n, aligned(x, out), [&](auto slot) {
        auto point = slot.load(x), g = point;
#pragma unroll
        for (int k = 0; k < LANES; k += 2) {
            if (!slot.has(k)) continue;
            const real a = point[k], offset = 1 - a, valley = slot.has(k + 1) ? point[k + 1] - a * a : 0;
            g[k] = -400 * a * valley - 2 * offset;
            g[k + 1] = 200 * valley;
            totals.add(Sum::f, 100 * valley, valley);
            totals.add(Sum::f, offset, offset);
        }
        slot.store(out, g);
    });
    totals.write(partials);
}
