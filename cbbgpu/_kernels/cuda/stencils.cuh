// A pyramid's stencils, on one *patch*: the cells that a thread takes at a time. They follow each other along the first
// grid axis, so they share their loads, and a warp's patches follow each other in memory.
#include "totals.cuh"

template <int COUNT>
struct Floats {
    float lane[COUNT];
    __device__ float& operator[](int k) { return lane[k]; }
    __device__ float operator[](int k) const { return lane[k]; }
};

template <int AXES>
constexpr int DEPTH_FOR = DEPTHS >> 4 * (AXES - 1) & 15;

template <int AXES>
struct Level {
    const index_t* row;
    index_t patches;
    float scale = 1;  // of R

    __device__ explicit Level(const index_t* row) : row(row), patches(row[Column::SHAPE]) {
        UNROLL for (int a = 0; a < AXES; ++a) {
            patches *= patches_along(a) * channels_after(a);
            scale *= length(a) > 1 ? 0.17677669529663687f : 0.25f;  // 1 / (4 sqrt 2)
        }
    }

    __device__ index_t length(int a) const { return row[Column::SHAPE + 2 * a + 1]; }
    __device__ index_t channels_after(int a) const { return row[Column::SHAPE + 2 * a + 2]; }
    __device__ index_t patches_along(int a) const {
        const int points = a ? 2 : 2 * DEPTH_FOR<AXES>;
        return (unsigned long long)(length(a) + points - 1) / points;
    }
};

// Takes the last digit off a number. A 32-bit division is five times as quick.
__device__ index_t take_digit(index_t& number, index_t base) {
    const index_t whole = number;
    if (base == 1) return 0;
    if ((number | base) >> 32) {
        number = (unsigned long long)number / base;  // rare
    } else {
        number = unsigned(number) / unsigned(base);
    }
    return whole - number * base;
}

// The points or the cells of one grid axis, as seen from a patch's first.
struct Line {
    index_t stride, wrap;  // to the next one, and once round a periodic axis; else `wrap` is one stride
    int left;  // how many there are from the first on, up to a few more than a patch has
    bool is_first;

    __device__ Line() {}
    __device__ Line(index_t first, index_t length, index_t stride, bool is_periodic)
        : stride(stride), wrap(is_periodic ? length * stride : stride), left(min(length - first, 64ll)), is_first(!first) {}

    __device__ bool is_outside(int k) const { return k < 0 ? is_first : k > 0 && k >= left; }

    // Of the one that stands for the k-th. Any further than the first beyond the end count for nothing.
    __device__ index_t offset(int k) const {
        if (k < 0) return is_first ? wrap - stride : -stride;
        return is_outside(k) ? left * stride - wrap : k * stride;
    }
};

template <int AXES>
struct Patch {
    static constexpr int DEPTH = DEPTH_FOR<AXES>, POINTS = DEPTH << AXES;
    index_t fine = 0, coarse = 0;  // where it starts in its level, and in the next
    float scale;
    Line points[AXES], cells[AXES];
    float before[AXES], after[AXES];  // the signs beyond the ends
    bool is_periodic[AXES], is_single[AXES];

    __device__ Patch(const Level<AXES>& level, index_t number) : scale(level.scale) {
        index_t fine_stride = 1, coarse_stride = 1;
        UNROLL for (int a = AXES - 1; a >= 0; --a) {
            const index_t channels = level.channels_after(a), channel = take_digit(number, channels);
            fine += channel * fine_stride, coarse += channel * coarse_stride;
            fine_stride *= channels, coarse_stride *= channels;
            const index_t length = level.length(a), cell = take_digit(number, level.patches_along(a)) * depth(a);
            const int first_edge = level.row[Column::EDGES + 2 * a], last_edge = level.row[Column::EDGES + 2 * a + 1];
            is_periodic[a] = !first_edge, is_single[a] = length == 1;
            before[a] = first_edge < 0 ? -1 : 1, after[a] = last_edge < 0 ? -1 : 1;
            points[a] = Line(2 * cell, length, fine_stride, is_periodic[a]);
            cells[a] = Line(cell, (length + 1) >> 1, coarse_stride, is_periodic[a]);
            fine += 2 * cell * fine_stride, coarse += cell * coarse_stride;
            fine_stride *= length, coarse_stride *= (length + 1) >> 1;
        }
        fine += number * fine_stride, coarse += number * coarse_stride;
    }

    __device__ static constexpr int depth(int a) { return a ? 1 : DEPTH; }
    __device__ bool is_lone(int a, int cell) const { return points[a].left == 2 * cell + 1; }
    __device__ float sign(int a, const Line& line, int k) const { return !line.is_outside(k) ? 1 : k < 0 ? before[a] : after[a]; }

    // R from the axis A on, but for its scale.
    template <int A>
    __device__ auto restricted(const float* first, bool averages) const {
        Floats<A ? 1 : DEPTH> result;
        if constexpr (A == AXES) {
            result[0] = *first;
        } else {
            float v[2 * depth(A) + 2];
            UNROLL for (int k = -1; k <= 2 * depth(A); ++k)
                v[k + 1] = sign(A, points[A], k) * restricted<A + 1>(first + points[A].offset(k), averages)[0];
            const float of_lone = averages & !is_single[A] ? 2 : 1;
            UNROLL for (int j = 0; j < depth(A); ++j) {
                const float *const u = v + 2 * j, outer = is_lone(A, j) ? of_lone : 1;
                const float second = is_lone(A, j) ? 2 * of_lone : 3, third = is_lone(A, j) ? of_lone : 3;
                result[j] = fmaf(outer, u[0], fmaf(second, u[1], fmaf(third, u[2], is_lone(A, j) ? 0 : u[3])));
            }
        }
        return result;
    }

    // P likewise, at each of its points.
    template <int A>
    __device__ auto prolonged(const float* first) const {
        constexpr int COUNT = (A ? 1 : DEPTH) << (AXES - A);
        Floats<COUNT> result;
        if constexpr (A == AXES) {
            result[0] = *first;
        } else {
            constexpr int INNER = 1 << (AXES - A - 1);
            Floats<INNER> c[depth(A) + 2];
            UNROLL for (int k = -1; k <= depth(A); ++k) c[k + 1] = prolonged<A + 1>(first + cells[A].offset(k));
            UNROLL for (int j = 0; j < depth(A); ++j) {
                const float previous = sign(A, cells[A], j - 1), next = sign(A, cells[A], j + 1);
                const float own = is_lone(A, j) ? 2 : 3, across = is_lone(A, j) ? next : 0;
                UNROLL for (int i = 0; i < INNER; ++i) {
                    result[2 * j * INNER + i] = fmaf(previous, c[j][i], fmaf(own, c[j + 1][i], across * c[j + 2][i]));
                    result[(2 * j + 1) * INNER + i] = fmaf(3, c[j + 1][i], next * c[j + 2][i]);
                }
            }
        }
        return result;
    }

    // (1, 2, 1) over the cells, with free edges.
    template <int A>
    __device__ auto smoothed(const float* first) const {
        Floats<A ? 1 : DEPTH> result;
        if constexpr (A == AXES) {
            result[0] = *first;
        } else {
            Line line = cells[A];
            line.wrap = line.stride;
            float c[depth(A) + 2];
            UNROLL for (int k = -1; k <= depth(A); ++k) c[k + 1] = smoothed<A + 1>(first + line.offset(k))[0];
            UNROLL for (int j = 0; j < depth(A); ++j) result[j] = fmaf(2, c[j + 1], c[j] + c[j + 2]);
        }
        return result;
    }

    // Each calls body(k, its place in the level), for those that lie within the level.
    template <typename Body>
    __device__ void each_cell(Body body) const {
        UNROLL for (int k = 0; k < DEPTH; ++k)
            if (!cells[0].is_outside(k)) body(k, coarse + k * cells[0].stride);
    }

    template <typename Body>
    __device__ void each_point(Body body) const {
        UNROLL for (int k = 0; k < POINTS; ++k) {
            index_t point = fine;
            bool is_outside = false;
            UNROLL for (int a = 0; a < AXES; ++a) {
                const int along = k >> (AXES - 1 - a) & (2 * depth(a) - 1);
                point += along * points[a].stride, is_outside |= points[a].is_outside(along);
            }
            if (!is_outside) body(k, point);
        }
    }
};
