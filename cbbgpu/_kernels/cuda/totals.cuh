// A block's totals, added in a fixed order. `partials` has one row per total and one column per block.
#include "packs.cuh"
#include "compare.cuh"

constexpr int SUMS = int(Sum::COUNT), ROW_SUMS = int(RowSum::COUNT), NORMS = int(Norm::COUNT);
constexpr int FIRST_PART_SUM = SUMS + ROW_SUMS * CAPACITY, ALL_SUMS = FIRST_PART_SUM + int(PartSum::COUNT) * PARTS;

// Unlike fmax, this keeps NaN.
__device__ double larger(double a, double b) { return a > b || a != a ? a : b; }

// The sum, or the largest, of every lane's value.
__device__ double reduce_warp(double value, bool is_sum) {
    for (int offset = 16; offset > 0; offset /= 2) {
        const double other = __shfl_xor_sync(0xffffffffu, value, offset);
        value = is_sum ? value + other : larger(value, other);
    }
    return value;
}

// The same over the block. Thread 0 gets the answer.
__device__ double reduce_block(double value, bool is_sum) {
    __shared__ double of_warp[WARPS];
    value = reduce_warp(value, is_sum);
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

    // For a value that cannot be NaN, which saves a float one operation.
    __device__ void widen_by_number(Norm j, T value) {
        if constexpr (sizeof(T) == 4) bits[int(j)] = __float_as_uint(fmaxf(from_bits(bits[int(j)]), fabsf(value)));
        else widen(j, value);
    }

    __device__ void write(double* partials) const {
        UNROLL for (int j = 0; j < NORMS; ++j) write_total(partials, ALL_SUMS + j, from_bits(bits[j]), false);
    }
};

// One slot's sums in float32, and about the largest of each factor that the thread has met. Within a slot the factors'
// magnitudes are added, since a card has twice as many adders as units that compare.
struct Parts {
    float sums[SUMS ? SUMS : 1] = {}, sizes[SUMS ? SUMS : 1][2] = {}, in_slot[SUMS ? SUMS : 1][2] = {};

    __device__ void add(Sum which, float a, float b) {
        const int j = int(which);
        sums[j] = fmaf(a, b, sums[j]);
        in_slot[j][0] += fabsf(a), in_slot[j][1] += fabsf(b);
    }

    __device__ void move_to(double* totals) {
        UNROLL for (int j = 0; j < SUMS; ++j) {
            totals[j] += sums[j], sums[j] = 0;
            UNROLL for (int k = 0; k < 2; ++k) sizes[j][k] = fmaxf(sizes[j][k], in_slot[j][k]), in_slot[j][k] = 0;
        }
    }

    // No product has overflowed, and none that matters has vanished.
    __device__ bool were_in_range() const {
        bool good = true;
        UNROLL for (int j = 0; j < 2 * SUMS; ++j) {
            const float size = sizes[j / 2][j % 2];
            good &= size == 0 || (size > 0x1p-40f && size < 0x1p60f);
        }
        return good;
    }
};

// A thread's sums in float64, and its sup-norms.
struct Totals : Norms<real> {
    double sums[SUMS ? SUMS : 1] = {};

    __device__ void add(Sum j, real a, real b) { sums[int(j)] = fma(double(a), double(b), sums[int(j)]); }

    // Calls body(slot, sums) on each slot. Conversions to float64 are slow on most cards, so float32 terms are added
    // a slot at a time. A thread whose numbers are too large or too small for that starts again, all in float64.
    template <int DEPTH, typename Body>
    __device__ void over(index_t n, bool is_aligned, Body body) {
        if constexpr (sizeof(real) == 4) {
            Parts parts;
            each_slot<DEPTH>(n, is_aligned, [&](auto slot) {
                body(slot, parts);
                parts.move_to(sums);
            });
            if (parts.were_in_range()) return;
            UNROLL for (int j = 0; j < SUMS; ++j) sums[j] = 0;
            index_t start = index_t(blockIdx.x) * LANES * DEPTH * THREADS + threadIdx.x * LANES;
#pragma unroll 1
            for (; start < n; start += index_t(gridDim.x) * LANES * DEPTH * THREADS)
#pragma unroll 1
                for (int run = 0; run < DEPTH; ++run) body(Slot<LANES, 1, false>{start + run * LANES * THREADS, n}, *this);
        } else {
            each_slot<DEPTH>(n, is_aligned, [&](auto slot) { body(slot, *this); });
        }
    }

    __device__ void write(double* partials) const {
        UNROLL for (int j = 0; j < SUMS; ++j) write_total(partials, j, sums[j], true);
        Norms::write(partials);
    }
};
