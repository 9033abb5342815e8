// Grid-stride loops over 128-bit packs, and block reductions in a fixed order. Compile with -DREAL=float or double.

typedef REAL real;
typedef long long index_t;

constexpr int THREADS = 256;  // as in cuda_launch.py
constexpr int WARPS = THREADS / 32;
constexpr int LANES = 16 / sizeof(real);

// The grid has three blocks per multiprocessor. That keeps 24 KiB or more of loads in flight on each, and leaves
// a thread 80 registers, so that nothing spills.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 3)

struct alignas(16) Pack {
    real lane[LANES];
    __device__ real& operator[](int k) { return lane[k]; }
};

// One pack's place in the arrays. Only the last can be short.
struct Slot {
    index_t start;
    int count;

    // Alignment decides how a pack is moved, never which thread gets it, so it cannot change a sum.
    __device__ bool is_wide(const real* array) const {
        return count == LANES && reinterpret_cast<unsigned long long>(array) % sizeof(Pack) == 0;
    }

    // A null array stands for `fill` everywhere.
    __device__ Pack load(const real* __restrict__ array, real fill = 0) const {
        if (array && is_wide(array)) return *reinterpret_cast<const Pack*>(array + start);
        Pack pack;
#pragma unroll
        for (int k = 0; k < LANES; ++k) pack[k] = array && k < count ? array[start + k] : fill;
        return pack;
    }

    __device__ void store(real* __restrict__ array, Pack pack) const {
        if (is_wide(array)) {
            *reinterpret_cast<Pack*>(array + start) = pack;
            return;
        }
#pragma unroll
        for (int k = 0; k < LANES; ++k)
            if (k < count) array[start + k] = pack[k];
    }

    template <typename Body>
    __device__ void each_lane(Body body) const {
#pragma unroll
        for (int k = 0; k < LANES; ++k)
            if (k < count) body(k);
    }
};

template <typename Body>
__device__ void each_slot(index_t n, Body body) {
    const index_t stride = index_t(gridDim.x) * THREADS * LANES;
    for (index_t start = (index_t(blockIdx.x) * THREADS + threadIdx.x) * LANES; start < n; start += stride)
        body(Slot{start, n - start < LANES ? int(n - start) : LANES});
}

// Unlike fmax, this keeps NaN.
template <typename T>
__device__ T larger(T a, T b) {
    return a > b || a != a ? a : b;
}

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

// A thread's running sums and sup-norms.
template <int SUMS, int NORMS>
struct Totals {
    double sums[SUMS] = {};
    real norms[NORMS ? NORMS : 1] = {};

    __device__ void add(int j, real a, real b) { sums[j] = fma(double(a), double(b), sums[j]); }
    __device__ void widen(int j, real value) { norms[j] = larger(norms[j], real(fabs(value))); }

    // One row per total, one column per block.
    __device__ void write(double* partials) const {
#pragma unroll
        for (int j = 0; j < SUMS + NORMS; ++j) {
            const bool is_sum = j < SUMS;
            const double total = reduce_block(is_sum ? sums[is_sum ? j : 0] : norms[is_sum ? 0 : j - SUMS], is_sum);
            if (threadIdx.x == 0) partials[j * gridDim.x + blockIdx.x] = total;
        }
    }
};

// The second stage of a reduction, in one block. An f still on the device, in either width, joins the totals.
KERNEL cbbgpu_finish(const double* partials, int blocks, int sums, int count, const double* f64, const float* f32,
                     double* out) {
    for (int j = 0; j < count; ++j) {
        double total = 0;
        for (int block = threadIdx.x; block < blocks; block += THREADS) {
            const double part = partials[j * blocks + block];
            total = j < sums ? total + part : larger(total, part);
        }
        total = reduce_block(total, j < sums);
        if (threadIdx.x == 0) out[1 + j] = total;
    }
    if (threadIdx.x == 0) out[0] = f64 ? *f64 : f32 ? double(*f32) : 0.0;
}
