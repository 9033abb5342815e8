#include "totals.cuh"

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
KERNEL cbbgpu_denoise(index_t n, double* partials, const real* __restrict__ u, const real* noisy, index_t rows,
                      index_t columns, real weight, real floor, real* out) {
    Totals totals;
    each_slot(n, aligned(noisy, out), [&](auto slot) {
        if (!slot.has(0)) return;
        auto g = slot.load(noisy);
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
            totals.add(Sum::f, real(0.5) * residual, residual);
            totals.add(Sum::f, weight, here.length);
            from_left = here.across;  // 0 at the end of a row, as the next row needs
            if (++column == columns) {
                column = 0;
                row = row + 1 < rows ? row + 1 : 0;
            }
        });
        slot.store(out, g);
    });
    totals.write(partials);
}
