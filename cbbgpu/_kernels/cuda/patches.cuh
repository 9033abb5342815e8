// Stencils. A warp takes a patch of ROWS lines by 30 columns, with one more all round: lanes 0 and 31 only lend their
// values. Each load is coalesced whatever the width of the image, and neighbours come by shuffle.
#include "totals.cuh"

constexpr int ROWS = sizeof(real) == 4 ? 16 : 8, STRIP = 30;

__device__ real from_left(real value) { return __shfl_up_sync(0xffffffffu, value, 1); }
__device__ real from_right(real value) { return __shfl_down_sync(0xffffffffu, value, 1); }

// One thread's column of a patch. Its line k runs from -1 to ROWS. An INNER patch meets no edge, and needs no test.
template <bool INNER>
struct Column {
    static constexpr bool IS_INNER = INNER;
    int line, column, lines, columns;

    __device__ bool has(int k) const {
        return INNER || (column >= 0 && column < columns && line + k >= 0 && line + k < lines);
    }
    __device__ bool has_right() const { return INNER || (column >= 0 && column + 1 < columns); }
    __device__ bool owns(int k) const { return has(k) && (threadIdx.x - 1) % 32 < STRIP; }

    // Lines FIRST to FIRST + COUNT - 1, and 0 outside the image.
    template <int FIRST, int COUNT>
    __device__ Values<real, COUNT> load(const real* image) const {
        Values<real, COUNT> values;
        image += index_t(line + FIRST) * columns + column;
        UNROLL for (int k = 0; k < COUNT; ++k, image += columns) values[k] = has(FIRST + k) ? *image : 0;
        return values;
    }

    __device__ void store(real* image, const Values<real, ROWS>& values) const {
        image += index_t(line) * columns + column;
        UNROLL for (int k = 0; k < ROWS; ++k, image += columns)
            if (owns(k)) *image = values[k];
    }
};

// The image has `lines` lines, in planes of `rows`, and neither side reaches 2^30. The body also gets its line 0's row.
template <typename Body>
__device__ void each_patch(int lines, int rows, int columns, Body body) {
    const int strips = (columns + STRIP - 1) / STRIP, warps = gridDim.x * WARPS;
    const int first = blockIdx.x * WARPS + threadIdx.x / 32, down = warps / strips, along = warps % strips;
#pragma unroll 1
    for (int band = first / strips, strip = first % strips;; band += down, strip += along) {
        if (strip >= strips) strip -= strips, ++band;
        const int line = band * ROWS, column = strip * STRIP + int(threadIdx.x % 32) - 1;
        if (line >= lines) return;
        const int row = line % rows;
        if (row > 0 && row + ROWS < rows && strip > 0 && (strip + 1) * STRIP < columns) {
            body(Column<true>{line, column, lines, columns}, row);
        } else {
            body(Column<false>{line, column, lines, columns}, row);  // rare
        }
    }
}
