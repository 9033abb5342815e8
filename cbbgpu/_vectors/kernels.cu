// The fused CUDA kernels; kernels.py says what each computes. Compile with --fmad=false, so that a step rounds
// as it does on the CPU.
#include "packs.cuh"

// NaN passes through.
__device__ real clip(real value, real lower, real upper) {
    return value < lower ? lower : value > upper ? upper : value;
}

// `step` already holds the factor t.
__device__ real trial(real x, real direction, real step, real t, real lower, real upper) {
    if (t < 1) {
        lower = clip(x + t * (lower - x), lower, x);
        upper = clip(x + t * (upper - x), x, upper);
    }
    return clip(x - step * direction, lower, upper);
}

KERNEL cbbgpu_step(index_t n, const real* x, const real* g, real step, real* out) {
    each_slot(n, [&](Slot slot) {
        Pack point = slot.load(x), gradient = slot.load(g);
        slot.each_lane([&](int k) { point[k] -= step * gradient[k]; });
        slot.store(out, point);
    });
}

// Each bound is an array, or a null pointer and a scalar. Null weights are 1.
KERNEL cbbgpu_step_box(index_t n, const real* x, const real* g, real step, real t, const real* lowers, real lower,
                       const real* uppers, real upper, const real* weights, real* out) {
    each_slot(n, [&](Slot slot) {
        Pack point = slot.load(x), gradient = slot.load(g), weight = slot.load(weights, 1);
        Pack low = slot.load(lowers, lower), high = slot.load(uppers, upper);
        slot.each_lane([&](int k) { point[k] = trial(point[k], weight[k] * gradient[k], step, t, low[k], high[k]); });
        slot.store(out, point);
    });
}

KERNEL cbbgpu_measure(index_t n, double* partials, const real* g, const real* g_new) {
    Totals<3, 1> totals;
    each_slot(n, [&](Slot slot) {
        Pack before = slot.load(g), after = slot.load(g_new);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            totals.add(0, after[k], after[k]);
            totals.add(1, before[k], y);
            totals.add(2, y, y);
            totals.widen(0, after[k]);
        });
    });
    totals.write(partials);
}

KERNEL cbbgpu_measure_box(index_t n, double* partials, const real* x, const real* g, const real* g_new, real step,
                          real t, const real* lowers, real lower, const real* uppers, real upper,
                          const real* weights) {
    Totals<4, 3> totals;
    each_slot(n, [&](Slot slot) {
        Pack point = slot.load(x), before = slot.load(g), after = slot.load(g_new), weight = slot.load(weights, 1);
        Pack low = slot.load(lowers, lower), high = slot.load(uppers, upper);
        slot.each_lane([&](int k) {
            const real z = trial(point[k], weight[k] * before[k], step, t, low[k], high[k]);
            const real s = z - point[k], y = after[k] - before[k];
            const bool on_bound = z == low[k] || z == high[k];
            const real y_free = on_bound && s == 0 ? 0 : y;
            totals.add(0, before[k], s);
            totals.add(1, s, weights ? s / weight[k] : s);
            totals.add(2, s, y);
            totals.add(3, y_free, weight[k] * y_free);
            totals.widen(0, clip(after[k], z - high[k], z - low[k]));
            totals.widen(1, clip(weight[k] * after[k], z - high[k], z - low[k]));
            totals.widen(2, on_bound && s != 0);
        });
    });
    totals.write(partials);
}

KERNEL cbbgpu_measure_scaled(index_t n, double* partials, const real* g, const real* g_new, const real* p,
                             const real* p_new) {
    Totals<3, 2> totals;
    each_slot(n, [&](Slot slot) {
        Pack before = slot.load(g), after = slot.load(g_new), p_before = slot.load(p), p_after = slot.load(p_new);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            totals.add(0, after[k], p_after[k]);
            totals.add(1, p_before[k], y);
            totals.add(2, y, p_after[k] - p_before[k]);
            totals.widen(0, after[k]);
            totals.widen(1, p_after[k]);
        });
    });
    totals.write(partials);
}

KERNEL cbbgpu_products(index_t n, double* partials, const real* u, const real* v) {
    Totals<3, 1> totals;
    each_slot(n, [&](Slot slot) {
        Pack a = slot.load(u), b = slot.load(v);
        slot.each_lane([&](int k) {
            totals.add(0, a[k], a[k]);
            totals.add(1, a[k], b[k]);
            totals.add(2, b[k], b[k]);
            totals.widen(0, a[k]);
        });
    });
    totals.write(partials);
}
