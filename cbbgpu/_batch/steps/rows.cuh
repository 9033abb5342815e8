// What the kernels of a batch share. cuda_source.py defines the constants, and puts the rule in its place.
//
// GROUP neighbouring threads share a row. The state is laid out as [line][depth][row][thread of the group], so a warp
// reads neighbouring addresses whether it holds 32 rows or a part of one.


typedef long long index_t;

__device__ real infinity() { return real(__longlong_as_double(0x7ff0000000000000ll)); }
__device__ real square_root(real value) { return sqrt(value); }

// THE RULE

constexpr int ROWS = THREADS / GROUP;  // of a block
// A short row's vectors fit in registers, and its gradient and trial point pass through shared memory, since the
// caller's arrays have one row after another. A long row's are read where they are, and its direction is its scratch.
constexpr int UNROLLED = IS_SHORT ? DEPTH : 4;

#define EACH_VARIABLE _Pragma("unroll UNROLLED") for (int k = 0; k < DEPTH; ++k)

__device__ real joined(real a, real b, bool is_sum) { return is_sum ? a + b : a > b || a != a ? a : b; }

// Every thread of the group gets the same total, to the bit.
__device__ real over_group(real value, bool is_sum) {
#pragma unroll
    for (int offset = (GROUP < 32 ? GROUP : 32) / 2; offset > 0; offset /= 2)
        value = joined(value, __shfl_xor_sync(0xffffffffu, value, offset), is_sum);
    if (GROUP > 32) {
        __shared__ real of_warp[THREADS / 32];
        __syncthreads();
        if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
        __syncthreads();
        value = of_warp[0];
#pragma unroll
        for (int warp = 1; warp < THREADS / 32; ++warp) value = joined(value, of_warp[warp], is_sum);
    }
    return value;
}

template <typename Totals>
__device__ void add_terms(Totals& totals, const Totals& terms) {
    each_total(totals, terms, [](real& total, real term, bool is_sum) { total = joined(total, term, is_sum); });
}

template <typename Totals>
__device__ void finish(Totals& totals) {
    each_total(totals, totals, [](real& total, real, bool is_sum) { total = over_group(total, is_sum); });
}
