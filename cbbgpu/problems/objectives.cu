// Objectives that write their gradient and sum f in one pass.
#include "packs.cuh"

// A pack has an even number of lanes, so no pair is split.
KERNEL cbbgpu_rosenbrock(index_t n, double* partials, const real* x, real* out) {
    Totals<1, 0> f;
    each_slot(n, [&](Slot slot) {
        Pack point = slot.load(x), g = {};
#pragma unroll
        for (int k = 0; k < LANES; k += 2) {
            if (k >= slot.count) continue;
            const real a = point[k], offset = 1 - a, valley = k + 1 < slot.count ? point[k + 1] - a * a : 0;
            g[k] = -400 * a * valley - 2 * offset;
            g[k + 1] = 200 * valley;
            f.add(0, 100 * valley, valley);
            f.add(0, offset, offset);
        }
        slot.store(out, g);
    });
    f.write(partials);
}

// The variation at one pixel, and its derivatives by the two differences.
struct Flux {
    real length, down, across;

    __device__ Flux(const real* __restrict__ pixel, index_t below, int right, real weight, real floor) {
        const real d = pixel[below] - pixel[0], a = pixel[right] - pixel[0];
        length = sqrt(d * d + a * a + floor);
        const real scale = weight / length;
        down = scale * d;
        across = scale * a;
    }
};

// Neighbours come from the cache, so memory sees two reads and one write per pixel.
KERNEL cbbgpu_denoise(index_t n, double* partials, const real* __restrict__ u, real* out, const real* noisy,
                      index_t rows, index_t columns, real weight, real floor) {
    Totals<1, 0> f;
    each_slot(n, [&](Slot slot) {
        Pack g = slot.load(noisy);
        const index_t line = slot.start / columns;
        index_t row = line % rows, column = slot.start - line * columns;
        real from_left = 0;
        if (column > 0) from_left = Flux(u + slot.start - 1, row + 1 < rows ? columns : 0, 1, weight, floor).across;
        slot.each_lane([&](int k) {
            const real* pixel = u + slot.start + k;
            const int right = column + 1 < columns;
            const Flux here(pixel, row + 1 < rows ? columns : 0, right, weight, floor);
            const real from_above = row > 0 ? Flux(pixel - columns, columns, right, weight, floor).down : 0;
            const real residual = *pixel - g[k];
            g[k] = residual - (here.down - from_above) - (here.across - from_left);
            f.add(0, real(0.5) * residual, residual);
            f.add(0, weight, here.length);
            from_left = here.across;  // 0 at the end of a row, as the next row needs
            if (++column == columns) {
                column = 0;
                row = row + 1 < rows ? row + 1 : 0;
            }
        });
        slot.store(out, g);
    });
    f.write(partials);
}
