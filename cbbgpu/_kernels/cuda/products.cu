#include "totals.cuh"

KERNEL cbbgpu_products(index_t n, double* partials, const real* u, const real* v) {
    Totals totals;
    each_slot(n, aligned(u, v), [&](auto slot) {
        auto a = slot.load(u), b = slot.load(v);
        slot.each_lane([&](int k) {
            totals.add(Sum::uu, a[k], a[k]);
            totals.add(Sum::uv, a[k], b[k]);
            totals.add(Sum::vv, b[k], b[k]);
            totals.widen(Norm::u_norm, a[k]);
        });
    });
    totals.write(partials);
}
