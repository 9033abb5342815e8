// What the passes of L-BFGS share: the stored rows, float32 sums, and variables on their bounds.
#include "totals.cuh"

constexpr int RUN = 4;  // one pack of a stored row
// The first rows are loaded together and keep their sums in registers. Any further ones go one at a time.
constexpr int NEAR = CAPACITY < 10 ? CAPACITY : 10;

struct Coefficients {
    float of_row[CAPACITY];
};

// One slot of S or Y. A row past `count`, and row `skip`, read as 0.
template <typename Place>
struct Rows {
    typedef Values<float, Place::COUNT> Row;
    Place slot;
    const float* rows;
    index_t width;
    int count, skip;
    Row near[NEAR];

    __device__ Rows(Place slot, const float* rows, index_t width, int count, int skip = -1)
        : slot(slot), rows(rows), width(width), count(count), skip(skip) {
        UNROLL for (int j = 0; j < NEAR; ++j) near[j] = load(j);
    }

    __device__ Row load(int j) const { return slot.load(rows + j * width, j < count && j != skip); }

    template <typename Body>
    __device__ void each(Body body) const {
        UNROLL for (int j = 0; j < NEAR; ++j) body(j, near[j]);
        UNROLL for (int j = NEAR; j < CAPACITY; ++j)
            if (j < count) body(j, load(j));
    }

    // sum += sign (the rows times their coefficients)
    __device__ void add_to(Row& sum, const Coefficients& coefficients, float sign) const {
        each([&](int j, const Row& row) {
            UNROLL for (int k = 0; k < Place::COUNT; ++k) sum[k] = fmaf(sign * coefficients.of_row[j], row[k], sum[k]);
        });
    }
};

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

template <typename Place>
__device__ auto load_diagonal(Place slot, const float* diagonal) {
    return slot.load(diagonal, true, 1.0f);
}
template <typename Place>
__device__ auto load_diagonal(Place slot, Absent) {
    return slot.filled(1.0f);
}

// Where one variable stands.
template <bool BOUNDED>
struct Standing {
    bool on_bound = false, held = false;

    __device__ Standing(real z, real g, real lower, real upper) {
        if (!BOUNDED) return;
        const bool on_lower = same(z, lower), on_upper = same(z, upper);
        on_bound = on_lower || on_upper;
        held = (on_lower && less(real(0), g)) || (on_upper && less(g, real(0)));
    }
};
