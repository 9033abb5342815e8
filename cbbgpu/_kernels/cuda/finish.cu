#include "totals.cuh"

// The second stage of a reduction, with one warp for each total. With `has_f` they follow the objective's value, which
// is copied too if it is still on the device, in either width.
KERNEL cbbgpu_finish(const double* partials, index_t blocks, index_t sums, index_t has_f, const double* f64,
                     const float* f32, double* out) {
    const int j = blockIdx.x;
    double total = 0;
#pragma unroll 8
    for (int block = threadIdx.x; block < blocks; block += 32) {
        const double part = partials[j * blocks + block];
        total = j < sums ? total + part : larger(total, part);
    }
    total = reduce_warp(total, j < sums);
    if (threadIdx.x == 0) out[has_f + j] = total;
    if (threadIdx.x == 0 && j == 0 && has_f) out[0] = f64 ? *f64 : f32 ? double(*f32) : 0.0;
}
