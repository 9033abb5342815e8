// Grid-stride loops over 128-bit packs, and block reductions in a fixed order. source.py defines `real`, THREADS,
// the kind of each argument, and the names of the pass's sums and norms.

typedef long long index_t;

constexpr int WARPS = THREADS / 32;
constexpr int LANES = 16 / sizeof(real);

// The grid has three blocks per multiprocessor. That keeps 24 KiB or more of loads in flight on each, and leaves
// a thread 80 registers, so that nothing spills.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 3)

// An argument that may be a vector, a scalar or None.
struct Absent {
    void* null;
};
template <Kind KIND, typename T>
struct TypeOf {
    typedef Absent type;
};
template <typename T>
struct TypeOf<SCALAR, T> {
    typedef T type;
};
template <typename T>
struct TypeOf<VECTOR, T> {
    typedef const T* type;
};
template <Kind KIND, typename T = real>
using Given = typename TypeOf<KIND, T>::type;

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

    __device__ Pack load(const real* __restrict__ array) const {
        if (is_wide(array)) return *reinterpret_cast<const Pack*>(array + start);
        Pack pack;
#pragma unroll
        for (int k = 0; k < LANES; ++k) pack[k] = k < count ? array[start + k] : 0;
        return pack;
    }

    __device__ Pack load(real scalar) const {
        Pack pack;
#pragma unroll
        for (int k = 0; k < LANES; ++k) pack[k] = scalar;
        return pack;
    }

    // Absent weights are 1.
    __device__ Pack load(Absent) const { return load(real(1)); }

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
struct Totals {
    static constexpr int SUMS = int(Sum::COUNT), NORMS = int(Norm::COUNT);
    double sums[SUMS ? SUMS : 1] = {};
    real norms[NORMS ? NORMS : 1] = {};

    __device__ void add(Sum j, real a, real b) { sums[int(j)] = fma(double(a), double(b), sums[int(j)]); }
    __device__ void widen(Norm j, real value) { norms[int(j)] = larger(norms[int(j)], real(fabs(value))); }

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
