#include "pairs.cuh"

// Sums in float32, which `flush` moves into one double for each warp. The first WIDE sums are in float64 throughout.
template <int WIDE = 0>
struct PairSums {
    double wide[WIDE ? WIDE : 1] = {};
    float parts[SUMS + ROW_SUMS * NEAR] = {};
    double (*of_warp)[WARPS];

    __device__ PairSums() {
        __shared__ double shared[ALL_SUMS][WARPS];
        of_warp = shared;
        for (int j = threadIdx.x; j < ALL_SUMS * WARPS; j += THREADS) shared[j / WARPS][j % WARPS] = 0;
        __syncthreads();
    }

    __device__ void add_wide(Sum j, real a, real b) { wide[int(j)] = fma(double(a), double(b), wide[int(j)]); }
    __device__ void add(Sum j, float a, float b) { parts[int(j)] = fmaf(a, b, parts[int(j)]); }

    template <int COUNT>
    __device__ void add(RowSum j, int row, const Values<float, COUNT>& a, const Values<float, COUNT>& b) {
        float sum = row < NEAR ? parts[SUMS + int(j) * NEAR + row] : 0;
        UNROLL for (int k = 0; k < COUNT; ++k) sum = fmaf(a[k], b[k], sum);
        if (row < NEAR) parts[SUMS + int(j) * NEAR + row] = sum;
        else deposit(SUMS + int(j) * CAPACITY + row, sum);
    }

    __device__ void deposit(int total, float value) {
        UNROLL for (int offset = 16; offset > 0; offset /= 2) value += __shfl_xor_sync(0xffffffffu, value, offset);
        if (threadIdx.x % 32 == 0) of_warp[total][threadIdx.x / 32] += value;
    }

    __device__ void flush() {
        UNROLL for (int j = WIDE; j < SUMS + ROW_SUMS * NEAR; ++j) {
            deposit(j < SUMS ? j : SUMS + (j - SUMS) / NEAR * CAPACITY + (j - SUMS) % NEAR, parts[j]);
            parts[j] = 0;
        }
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
