#include "patches.cuh"

// 1 / sqrt(value) for a normal number. CUDA's float64 version tests for the others on the slow pipe.
__device__ float inverse_root(float value) { return rsqrtf(value); }
__device__ double inverse_root(double value) {
    double guess;
    asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(guess) : "d"(value));
    const double error = fma(-value, guess * guess, 1.0);
    return fma(guess * error, fma(error, 0.375, 0.5), guess);
}

// Each flux is worked out once, and passed down in a register and to the right by shuffle.
PASS {
    Totals totals;
    each_patch(lines, rows, columns, [&](auto at, int next_row) {  // the row of line k + 1 in its plane
        const auto values = at.template load<-1, ROWS + 2>(u);
        auto g = at.template load<0, ROWS>(noisy);
        real from_above = 0, misfit = 0, variation = 0;
        UNROLL for (int k = -1; k < ROWS; ++k) {
            const real here = values[k + 1], right = from_right(here);
            const real down = (at.IS_INNER || next_row > 0 ? values[k + 2] : here) - here;
            const real across = (at.has_right() ? right : here) - here;
            const real square = fma(down, down, fma(across, across, floor)), scale = weight * inverse_root(square);
            const real flux_down = scale * down;
            if (k >= 0) {
                const real flux_across = scale * across, residual = here - g[k];
                g[k] = residual - (flux_down - from_above) - (flux_across - from_left(flux_across));
                if (at.has(k)) {
                    misfit = fma(residual, residual, misfit);
                    variation = fma(square, scale, variation);
                }
            }
            from_above = flux_down;
            next_row = next_row + 1 < int(rows) ? next_row + 1 : 0;
        }
        at.store(out, g);
        if (at.owns(0)) totals.sums[int(Sum::f)] += fma(real(0.5), misfit, variation);
    });
    totals.write(partials);
}
