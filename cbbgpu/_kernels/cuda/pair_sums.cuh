#include "pairs.cuh"

// Adds up each of the first COUNT values over the warp. At each step a lane hands half of its values to a partner, so
// it takes about COUNT shuffles in all. Returns which total this lane is left with in values[0], or -1 for none.
template <int COUNT, int OFFSET = 16>
__device__ int share_out_totals(float* values, int first = 0, int count = COUNT) {
    constexpr int HALF = (COUNT + 1) / 2;
    const bool is_upper = threadIdx.x & OFFSET;
    UNROLL for (int j = 0; j < HALF; ++j) {
        const float lower = values[j], upper = j + HALF < COUNT ? values[j + HALF] : 0;
        values[j] = (is_upper ? upper : lower) + __shfl_xor_sync(0xffffffffu, is_upper ? lower : upper, OFFSET);
    }
    first += is_upper ? HALF : 0, count = is_upper ? count - HALF : min(count, HALF);
    if constexpr (OFFSET > 1) return share_out_totals<HALF, OFFSET / 2>(values, first, count);
    else return count > 0 ? first : -1;
}

// Sums in float32, which `flush` moves into one double for each warp. The first WIDE sums are in float64 throughout.
// A few rows' sums stay in registers. More would spill, so they go to the warp's at once.
template <int WIDE = 0>
struct PairSums {
    static constexpr int KEPT = CAPACITY <= 4 ? CAPACITY : 0;
    double wide[WIDE ? WIDE : 1] = {};
    float parts[SUMS + ROW_SUMS * KEPT] = {};
    double (*of_warp)[WARPS];

    __device__ PairSums() {
        __shared__ double shared[ALL_SUMS][WARPS];
        of_warp = shared;
        for (int j = threadIdx.x; j < ALL_SUMS * WARPS; j += THREADS) shared[j / WARPS][j % WARPS] = 0;
        __syncthreads();
    }

    __device__ void add_wide(Sum j, real a, real b) { wide[int(j)] = fma(double(a), double(b), wide[int(j)]); }
    __device__ void add(Sum j, float a, float b) { parts[int(j)] = fmaf(a, b, parts[int(j)]); }

    // The product of the vector with each row of a group, which starts at row `first`.
    template <typename Row>
    __device__ void add(RowSum which, const Row* group, int first, const Row& vector) {
        float fresh[GROUP] = {};
        float* const sums = KEPT ? parts + SUMS + int(which) * KEPT : fresh;
        UNROLL for (int j = 0; j < GROUP; ++j)
            UNROLL for (int k = 0; k < sizeof(Row) / sizeof(float); ++k) sums[j] = fmaf(group[j][k], vector[k], sums[j]);
        if (!KEPT) deposit<GROUP>(sums, SUMS + int(which) * CAPACITY + first, CAPACITY - first);
    }

    // Adds the first `most` of these values to the warp's totals from `total` on.
    template <int COUNT>
    __device__ void deposit(float* values, int total, int most = COUNT) {
        static_assert(COUNT <= 32);
        const int j = share_out_totals<COUNT>(values);
        if (j >= 0 && j < most) of_warp[total + j][threadIdx.x / 32] += values[0];
    }

    // Adds a thread's value to the warp's total for this part of the variables.
    __device__ void deposit(PartSum which, int part, float value) {
        deposit<1>(&value, FIRST_PART_SUM + int(which) * PARTS + part);
    }

    __device__ void flush() {
        deposit<SUMS + ROW_SUMS * KEPT - WIDE>(parts + WIDE, WIDE);
        UNROLL for (int j = WIDE; j < SUMS + ROW_SUMS * KEPT; ++j) parts[j] = 0;
    }

    __device__ void write(double* partials) const {
        UNROLL for (int j = 0; j < WIDE; ++j) write_total(partials, j, wide[j], true);
        __syncthreads();
        for (int j = WIDE + threadIdx.x; j < ALL_SUMS; j += THREADS) {
            double total = 0;
            for (int warp = 0; warp < WARPS; ++warp) total += of_warp[j][warp];
            partials[j * gridDim.x + blockIdx.x] = total;
        }
    }
};
