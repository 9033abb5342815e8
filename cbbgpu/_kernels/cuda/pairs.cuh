// What the passes of L-BFGS share: the stored rows and the diagonal.
#include "totals.cuh"

constexpr int RUN = 4;  // one pack of a stored row
constexpr int GROUP = (CAPACITY + GROUPS - 1) / GROUPS;  // rows that are loaded together
// With few rows, a thread takes more runs at a time to keep enough bytes in flight; more still in the lighter passes.
constexpr int DEPTH = CAPACITY < 4 && sizeof(real) == 4 ? 2 : 1;
constexpr int LIGHT_DEPTH = DEPTH + (CAPACITY < (sizeof(real) == 4 ? 5 : 4));

// Whether the registers hold all the rows beside the vectors of a move, so that a thread can wait for both at once.
constexpr int WIDE_VECTORS = 4 + (lower_is == VECTOR) + (upper_is == VECTOR) + (l1_is == VECTOR);
constexpr bool ROWS_FIT = GROUPS == 1 && RUN * (WIDE_VECTORS * sizeof(real) + (CAPACITY + 3) * sizeof(float)) <= 280;

struct Coefficients {
    float of_row[CAPACITY];
};

// One slot of S or Y, which holds one group of rows at a time. A row past `count`, and row `skip`, read as 0.
template <typename Place>
struct Rows {
    typedef Values<float, Place::COUNT> Row;
    Place slot;
    const float* rows;
    index_t width;
    int count, skip, first;
    Row group[GROUP];

    __device__ Rows(Place slot, const float* rows, index_t width, int count, int skip = -1)
        : slot(slot), rows(rows), width(width), count(count), skip(skip) {}

    __device__ void load(int from) {
        first = from;
        const float* row = rows + first * width;
        UNROLL for (int j = 0; j < GROUP; ++j, row += width) group[j] = slot.load(row, j < count - first & j != skip - first);
        if (GROUPS > 1) slot.end_loads();
    }

    // Loads each group in turn, and calls the body. The loop keeps these loads apart from the work before it.
    template <typename Body>
    __device__ void each_group(Body body) {
#pragma unroll 1
        for (int from = 0; from < count; from += GROUP) load(from), body();  // each group
    }

    // Calls the body with each group held in turn, from the first to the last.
    template <typename Body>
    __device__ void forwards(Body body) {
        body();
#pragma unroll 1
        while (GROUPS > 1 && first + GROUP < count) load(first + GROUP), body();  // each further group
    }

    // And back again, so that the rows which were read last, and may still be in the cache, come first.
    template <typename Body>
    __device__ void backwards(Body body) {
        body();
#pragma unroll 1
        while (GROUPS > 1 && first > 0) load(first - GROUP), body();  // each further group
    }

    // sum += sign (the rows times their coefficients)
    __device__ void add_to(Row& sum, const Coefficients& coefficients, float sign) {
        forwards([&] {
            UNROLL for (int j = 0; j < GROUP; ++j) {
                const float coefficient = sign * coefficients.of_row[min(first + j, CAPACITY - 1)];
                UNROLL for (int k = 0; k < Place::COUNT; ++k) sum[k] = fmaf(coefficient, group[j][k], sum[k]);
            }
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
