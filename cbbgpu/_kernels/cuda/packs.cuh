// Grid-stride loops over 128-bit packs. source.py defines `real`, the size of the grid, the kind of each argument,
// the names of the pass's totals, and its signature, which stands in the place of PASS.

typedef long long index_t;

constexpr bool SLOW_FP64 = __CUDA_ARCH__ != 800 && __CUDA_ARCH__ != 900 && __CUDA_ARCH__ != 1000;
constexpr int WARPS = THREADS / 32;
constexpr int LANES = 16 / sizeof(real);

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
#define UNROLL _Pragma("unroll")

template <typename T, int COUNT>
struct alignas(16) Values {
    T lane[COUNT];
    __device__ T& operator[](int k) { return lane[k]; }
    __device__ T operator[](int k) const { return lane[k]; }
};

// The value itself. A double's is formed from its bits, since FP64 arithmetic is slow on most cards.
__device__ float times_one(float value, float one) { return value * one; }
__device__ double times_one(double value, float one) {
    return __hiloint2double(__double2hiint(value) ^ __float_as_int(one) ^ __float_as_int(1.0f), __double2loint(value));
}

// One thread's share of a tile: DEPTH runs of RUN elements, a block's width apart. A WHOLE slot lies inside the
// arrays and is aligned, so it moves as packs with no test. Any other reads `fill` before `begin` and past the end.
template <int RUN, int DEPTH, bool WHOLE>
struct Slot {
    static constexpr int COUNT = RUN * DEPTH;
    index_t start, n, begin = 0;

    __device__ index_t at(int k) const { return start + k / RUN * THREADS * RUN + k % RUN; }
    __device__ bool has(int k) const { return WHOLE || (at(k) < n && (!PARTS || at(k) >= begin)); }

    template <typename T>
    __device__ Values<T, COUNT> load(const T* array, bool wanted = true, T fill = 0) const {
        typedef Values<T, 16 / sizeof(T)> Pack;
        Values<T, COUNT> values;
        UNROLL for (int k = 0; k < COUNT; k += 16 / sizeof(T)) {
            Pack pack;
            UNROLL for (int j = 0; j < 16 / sizeof(T); ++j) pack[j] = !WHOLE && wanted && has(k + j) ? array[at(k + j)] : fill;
            if (WHOLE && wanted) pack = *reinterpret_cast<const Pack*>(array + at(k));
            UNROLL for (int j = 0; j < 16 / sizeof(T); ++j) values[k + j] = pack[j];
        }
        return values;
    }

    __device__ Values<real, COUNT> load(real scalar) const { return filled(scalar); }
    __device__ Values<real, COUNT> load(Absent) const { return filled(real(1)); }  // as absent weights are

    template <typename T>
    __device__ Values<T, COUNT> filled(T scalar) const {
        Values<T, COUNT> values;
        UNROLL for (int k = 0; k < COUNT; ++k) values[k] = scalar;
        return values;
    }

    template <typename T>
    __device__ void store(T* array, const Values<T, COUNT>& values) const {
        typedef Values<T, 16 / sizeof(T)> Pack;
        UNROLL for (int k = 0; k < COUNT; k += 16 / sizeof(T)) {
            Pack pack;
            UNROLL for (int j = 0; j < 16 / sizeof(T); ++j) {
                pack[j] = values[k + j];
                if (!WHOLE && has(k + j)) array[at(k + j)] = pack[j];
            }
            if (WHOLE) *reinterpret_cast<Pack*>(array + at(k)) = pack;
        }
    }

    template <typename T>
    __device__ void store(Absent, const T&) const {}

    // Keeps the loads so far together. Before a long body the assembler would spread them out, to save registers, but
    // it moves nothing across a loop. This one runs once.
    __device__ void end_loads() const {
#pragma unroll 1
        for (int trips = 1 + int(n >> 62); WHOLE && trips > 0; --trips) __syncwarp();
    }

    // It may also move work up before that loop, among the loads. Work on these values cannot: they depend on the loop.
    template <typename T>
    __device__ void end_loads(Values<T, COUNT>& values) const {
        float one = 1 + int(n >> 62);
#pragma unroll 1
        for (int trips = 1 + int(n >> 62); WHOLE && trips > 0; --trips) __syncwarp(), one = __shfl_xor_sync(0xffffffffu, one, 1);
        UNROLL for (int k = 0; k < COUNT; ++k) values[k] = times_one(values[k], one);
    }

    template <typename Body>
    __device__ void each_lane(Body body) const {
        UNROLL for (int k = 0; k < COUNT; ++k)
            if (has(k)) body(k);
    }
};

template <typename T>
__device__ unsigned long long address(const T* array) {
    return reinterpret_cast<unsigned long long>(array);
}
__device__ unsigned long long address(real) { return 0; }
__device__ unsigned long long address(Absent) { return 0; }

// Alignment decides how a pack is moved, never which thread gets it, so it cannot change a sum.
template <typename... Arrays>
__device__ bool aligned(Arrays... arrays) {
    return (address(arrays) | ...) % 16 == 0;
}

// A thread adds about this many terms in float32 before they go into a double: their error is then 1e-6.
constexpr int NARROW_TERMS = 256;

// A block's threads all make the same trips, so the body and `flush` may shuffle. `flush` runs after each stretch of
// NARROW_TERMS elements, and after the last.
template <int RUN, int DEPTH, typename Body, typename Flush>
__device__ void each_slot(index_t n, bool is_aligned, Body body, Flush flush) {
    constexpr int TILE = RUN * DEPTH * THREADS;
    const index_t stride = index_t(gridDim.x) * TILE, whole = is_aligned ? n - n % TILE : 0;
    for (index_t tile = index_t(blockIdx.x) * TILE; tile < n; flush()) {
        const index_t end = min(n, tile + NARROW_TERMS / (RUN * DEPTH) * stride), whole_end = min(end, whole);
#pragma unroll 1
        for (; tile < whole_end; tile += stride) body(Slot<RUN, DEPTH, true>{tile + threadIdx.x * RUN, n});
#pragma unroll 1
        for (; tile < end; tile += stride) body(Slot<RUN, DEPTH, false>{tile + threadIdx.x * RUN, n});
    }
}

// The runs that a thread loads from each of so many vectors. A fast card needs some 80 kB in flight per multiprocessor.
template <typename... Kinds>
__device__ constexpr int depth_for(int vectors, Kinds... kinds) {
    const int per_run = 16 * THREADS * BLOCKS * (vectors + ... + (kinds == VECTOR));
    return (80000 + per_run - 1) / per_run;
}

template <int DEPTH, typename Body>
__device__ void each_slot(index_t n, bool is_aligned, Body body) {
    constexpr int TILE = LANES * DEPTH * THREADS;
    const index_t stride = index_t(gridDim.x) * TILE, whole = is_aligned ? n - n % TILE : 0;
    index_t start = index_t(blockIdx.x) * TILE + threadIdx.x * LANES;
#pragma unroll 1
    for (; start < whole; start += stride) body(Slot<LANES, DEPTH, true>{start, n});
#pragma unroll 1
    for (; start < n; start += stride) body(Slot<LANES, DEPTH, false>{start, n});
}
