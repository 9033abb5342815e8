// A block's totals, added in a fixed order. `partials` has one row per total and one column per block.
#include "packs.cuh"
#include "compare.cuh"

constexpr int SUMS = int(Sum::COUNT), ROW_SUMS = int(RowSum::COUNT), NORMS = int(Norm::COUNT);
constexpr int ALL_SUMS = SUMS + ROW_SUMS * CAPACITY;

// Unlike fmax, this keeps NaN.
__device__ double larger(double a, double b) { return a > b || a != a ? a : b; }

// The sum, or the largest, of every thread's value. Thread 0 gets the answer.
__device__ double reduce_block(double value, bool is_sum) {
    __shared__ double of_warp[WARPS];
    for (int offset = 16; offset > 0; offset /= 2) {
        const double other = __shfl_xor_sync(0xffffffffu, value, offset);
        value = is_sum ? value + other : larger(value, other);
    }
    if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
    __syncthreads();
    if (threadIdx.x == 0)
        for (int warp = 1; warp < WARPS; ++warp) value = is_sum ? value + of_warp[warp] : larger(value, of_warp[warp]);
    __syncthreads();
    return value;
}

__device__ void write_total(double* partials, int row, double value, bool is_sum) {
    value = reduce_block(value, is_sum);
    if (threadIdx.x == 0) partials[row * gridDim.x + blockIdx.x] = value;
}

// A thread's running sup-norms.
template <typename T>
struct Norms {
    decltype(magnitude_bits(T())) bits[NORMS ? NORMS : 1] = {};

    __device__ void widen(Norm j, T value) { bits[int(j)] = max(bits[int(j)], magnitude_bits(value)); }

    __device__ void write(double* partials) const {
        UNROLL for (int j = 0; j < NORMS; ++j) write_total(partials, ALL_SUMS + j, from_bits(bits[j]), false);
    }
};

// And its sums, in float64.
struct Totals : Norms<real> {
    double sums[SUMS ? SUMS : 1] = {};

    __device__ void add(Sum j, real a, real b) { sums[int(j)] = fma(double(a), double(b), sums[int(j)]); }

    __device__ void write(double* partials) const {
        UNROLL for (int j = 0; j < SUMS; ++j) write_total(partials, j, sums[j], true);
        Norms::write(partials);
    }
};
