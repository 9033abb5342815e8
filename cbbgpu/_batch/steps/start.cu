// The state of every row after its first evaluation, in one launch.

// The caller's bounds, with their strides in values. A stride is 0 along an axis on which they are the same.
struct Side {
    const real* values;
    index_t per_row, per_variable;
    __device__ real at(index_t row, index_t variable) const { return values[row * per_row + variable * per_variable]; }
};

// The last line of `wholes` gets each row's number, which it keeps when others are dropped.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
cbbgpu_batch_start(index_t rows, real* reals, int* wholes, real* vectors, real* box, index_t box_rows, const real* x,
                   const real* f, const real* g, const real* lowers, index_t lower_row, index_t lower_variable,
                   const real* uppers, index_t upper_row, index_t upper_variable, real* z, double gtol, double rtol,
                   index_t maxiter, index_t maxfun, index_t creep_window, unsigned* ended) {
    const Side lower{lowers, lower_row, lower_variable}, upper{uppers, upper_row, upper_variable};
    const int lane = threadIdx.x % GROUP;
#pragma unroll 1
    for (index_t top = index_t(blockIdx.x) * ROWS; top < rows; top += index_t(gridDim.x) * ROWS) {
        // Threads past the last row repeat it and store nothing, so that all take part in every shuffle.
        const bool exists = top + threadIdx.x / GROUP < rows;
        const index_t index = exists ? top + threadIdx.x / GROUP : rows - 1;
        const auto first_at = [&](int i) {
            return First{x[index * N + i], g[index * N + i], lower.at(index, i), upper.at(index, i)};
        };
        const auto total = [&](auto terms) {
            decltype(terms(First{})) totals = {};
#pragma unroll 1
            for (int i = lane; i < N; i += GROUP) add_terms(totals, terms(first_at(i)));
            finish(totals);
            return totals;
        };
        const Extent extent = total([&](const First& v) { return extent_terms(v); });
        const Slopes slopes = total([&](const First& v) { return slope_terms(v, extent); });
        const Floor floor = total([&](const First& v) { return floor_terms(v, extent, slopes); });
        const auto share = [&](const First& v) { return share_of_scale(v, extent, slopes, floor); };
        const Norms norms = total([&](const First& v) { return norm_terms(v, share(v)); });
        const TestTotals test = total([&](const First& v) { return test_terms(started(v, share(v), norms), false); });

        Row row = {};
        const Budget budget{int(maxiter), int(maxfun), int(creep_window)};
        const bool runs = begin(row, f[index], extent, norms, test, real(gtol), real(rtol), budget);
        if (exists && lane == 0) {
            each_scalar(row, [&](real& value, int j) { reals[j * rows + index] = value; },
                        [&](auto& value, int j) { wholes[j * rows + index] = value; });
            wholes[NUMBER_LINE * rows + index] = int(index);
            if (!runs) atomicAdd(ended, 1u);
        }
#pragma unroll 1
        for (int k = 0; exists && k < DEPTH; ++k) {
            const int i = k * GROUP + lane;
            Variable v = {};  // as it pads the row
            v.scale = v.diagonal = 1;
            if (i < N) v = started(first_at(i), share(first_at(i)), norms);
            const auto at = [&](real* table, int line, index_t count) -> real& {
                return table[((index_t(line) * DEPTH + k) * count + index) * GROUP + lane];
            };
            const real d = first_direction(v);
            at(vectors, X, rows) = v.x;
            at(vectors, G, rows) = v.g;
            at(vectors, D, rows) = d;
            at(vectors, DIAGONAL, rows) = v.diagonal;
            at(vectors, SCALE, rows) = v.scale;
            if (index < box_rows) {
                at(box, 0, box_rows) = v.lower;
                at(box, 1, box_rows) = v.upper;
            }
            if (i < N) z[index * N + i] = trial_value(v.x, d, v.lower, v.upper, 1, row.t);
        }
    }
}
