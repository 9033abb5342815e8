// What the passes of L-BFGS share: the stored rows and the diagonal.
#include "totals.cuh"

constexpr int RUN = 4;  // one pack of a stored row
// The first rows are loaded together and keep their sums in registers. Any further ones go one at a time.
#ifndef MOST_NEAR
#define MOST_NEAR 10
#endif
constexpr int NEAR = CAPACITY < (MOST_NEAR) ? CAPACITY : (MOST_NEAR);
#undef MOST_NEAR
// With few rows, a thread takes more runs at a time to keep enough bytes in flight; more still in the lighter passes.
constexpr int DEPTH = CAPACITY < 4 && sizeof(real) == 4 ? 2 : 1, LIGHT_DEPTH = DEPTH + (CAPACITY < 4);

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

template <typename Place>
__device__ auto load_diagonal(Place slot, const float* diagonal) {
    return slot.load(diagonal, true, 1.0f);
}
template <typename Place>
__device__ auto load_diagonal(Place slot, Absent) {
    return slot.filled(1.0f);
}
