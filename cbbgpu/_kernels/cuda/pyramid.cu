// One wave of the pyramids' steps. source.py defines Step, Column, and which steps and numbers of axes to compile.
#include "stencils.cuh"

struct Arrays {
    float *values, *weights, *of_s, *of_y;  // the last three are shifted, so that a level's start serves them all
    double* sums;
    index_t size, end;  // of the flat vector, and of the last level
};

__device__ float within(float value, float factor) { return fminf(fmaxf(value, 1 / factor), factor); }

template <int AXES>
__device__ void restrict_patch(const Patch<AXES>& patch, const float* fine, float* coarse, bool averages) {
    const auto cells = patch.template restricted<0>(fine + patch.fine, averages);
    patch.each_cell([&](int k, index_t cell) { coarse[cell] = patch.scale * cells[k]; });
}

template <Step STEP, int AXES>
__device__ void prolong_patch(const Patch<AXES>& patch, const index_t* row, const Arrays& arrays) {
    typedef Patch<AXES> Own;
    const index_t start = row[Column::START], coarse = row[Column::COARSE_START];
    float* const fine = arrays.values + start;
    Floats<Own::POINTS> values = {}, taken_back = {};
    Floats<Own::DEPTH> by_cell = {};
    const bool subtracts = STEP == Step::ADD && start >= arrays.size;
    patch.each_point([&](int k, index_t point) {
        values[k] = fine[point];
        if (subtracts) taken_back[k] = arrays.of_s[start + point];
    });
    if (STEP == Step::WEIGH) patch.each_cell([&](int k, index_t cell) { by_cell[k] = arrays.weights[coarse + cell]; });
    const float factor = STEP == Step::WEIGH ? arrays.weights[arrays.end] : 1;
    const auto smooth = patch.template prolonged<0>(arrays.values + coarse + patch.coarse);
    patch.each_point([&](int k, index_t point) {
        const float band = fmaf(-patch.scale, smooth[k], values[k]);
        float& of_cell = by_cell[k / (Own::POINTS / Own::DEPTH)];
        if (STEP == Step::ADD) fine[point] = fmaf(patch.scale, smooth[k], values[k] - taken_back[k]);
        else if (STEP == Step::WEIGH) fine[point] = factor * of_cell * band;
        else of_cell = fmaf(band, band, of_cell);
    });
    if (STEP == Step::ENERGY_OF_S) {  // which serves y too
        float* const energies = (Step(row[Column::STEP]) == STEP ? arrays.of_s : arrays.of_y) + coarse;
        patch.each_cell([&](int k, index_t cell) { energies[cell] = by_cell[k]; });
    }
}

// It adds the energies of y to the two sums, without the new weights and with them.
template <int AXES>
__device__ void update_patch(const Patch<AXES>& patch, index_t start, const Arrays& arrays, double* sums) {
    Floats<Patch<AXES>::DEPTH> old = {}, own_y = {};
    patch.each_cell([&](int k, index_t cell) { old[k] = arrays.weights[start + cell], own_y[k] = arrays.of_y[start + cell]; });
    const auto s = patch.template smoothed<0>(arrays.of_s + start + patch.coarse);
    const auto y = patch.template smoothed<0>(arrays.of_y + start + patch.coarse);
    float plain = 0, weighted = 0;
    patch.each_cell([&](int k, index_t cell) {
        const bool is_known = (s[k] > 0) & (y[k] > 0) & is_finite(s[k]) & is_finite(y[k]);
        const float factor = within(rsqrtf(old[k] * (y[k] * rsqrtf(y[k]) * rsqrtf(s[k]))), MOST_CHANGE);
        const float weight = arrays.weights[start + cell] = is_known ? within(old[k] * factor, WEIGHT_RANGE) : old[k];
        plain += own_y[k], weighted = fmaf(own_y[k], weight, weighted);
    });
    sums[0] += plain, sums[1] += weighted;
}

__device__ constexpr bool is_compiled(Step step) { return COMPILED_STEPS >> int(step) & 1; }

template <int AXES>
__device__ void take_step(const index_t* row, const Arrays& arrays) {
    if (!(COMPILED_AXES >> AXES & 1) || row[Column::AXES] != AXES) return;
    const Step step = Step(row[Column::STEP]);
    const Level<AXES> level(row);
    const index_t block = blockIdx.x - row[Column::FIRST_BLOCK], coarse = row[Column::COARSE_START];
    const index_t stride = (row[Column::END_BLOCK] - row[Column::FIRST_BLOCK]) * THREADS;
    const auto each_patch = [&](auto body) {
#pragma unroll 1
        for (index_t number = block * THREADS + threadIdx.x; number < level.patches; number += stride)
            body(Patch<AXES>(level, number));
    };
    if (is_compiled(Step::RESTRICT) && (step == Step::RESTRICT || step == Step::AVERAGE || step == Step::TAKE_BACK)) {
        const float* const fine = arrays.values + row[Column::START];
        float* const out = (step == Step::TAKE_BACK ? arrays.of_s : arrays.values) + coarse;
        each_patch([&](const auto& patch) { restrict_patch(patch, fine, out, step == Step::AVERAGE); });
    } else if (is_compiled(Step::WEIGH) && step == Step::WEIGH) {
        each_patch([&](const auto& patch) { prolong_patch<Step::WEIGH>(patch, row, arrays); });
    } else if (is_compiled(Step::ADD) && step == Step::ADD) {
        each_patch([&](const auto& patch) { prolong_patch<Step::ADD>(patch, row, arrays); });
    } else if (is_compiled(Step::ENERGY_OF_S) && (step == Step::ENERGY_OF_S || step == Step::ENERGY_OF_Y)) {
        each_patch([&](const auto& patch) { prolong_patch<Step::ENERGY_OF_S>(patch, row, arrays); });
    } else if (is_compiled(Step::UPDATE) && step == Step::UPDATE) {
        double sums[2] = {};
        each_patch([&](const auto& patch) { update_patch(patch, coarse, arrays, sums); });
        UNROLL for (int j = 0; j < 2; ++j) {
            const double total = reduce_block(sums[j], true);
            if (threadIdx.x == 0) arrays.sums[2 * (row[Column::FIRST_SUM] + block) + j] = total;
        }
    }
}

__device__ void normalise(index_t count, const Arrays& arrays) {
    double plain = 0, weighted = 0;
    for (index_t j = threadIdx.x; j < count; j += THREADS) plain += arrays.sums[2 * j], weighted += arrays.sums[2 * j + 1];
    plain = reduce_block(plain, true), weighted = reduce_block(weighted, true);
    const float factor = quotient(plain, weighted);
    if (threadIdx.x == 0 && factor > 0 && is_finite(factor)) arrays.weights[arrays.end] = factor;
}

KERNEL cbbgpu_pyramid(const index_t* table, index_t rows, float* values, float* weights, float* of_s, float* of_y,
                      double* sums, index_t size, index_t cells) {
    const Arrays arrays = {values, weights - size, of_s - size, of_y - size, sums, size, size + cells};
    index_t first = 0;  // the first row whose blocks do not end before this one
    for (index_t last = rows - 1; first < last;) {
        const index_t middle = (first + last) / 2;
        if (table[middle * Column::COUNT + Column::END_BLOCK] > blockIdx.x) last = middle;
        else first = middle + 1;
    }
#pragma unroll 1
    for (; first < rows && table[first * Column::COUNT + Column::FIRST_BLOCK] <= blockIdx.x; ++first) {
        __shared__ index_t row[Column::COUNT];  // every patch reads it, and must not wait for memory
        if (threadIdx.x < Column::COUNT) row[threadIdx.x] = table[first * Column::COUNT + threadIdx.x];
        __syncthreads();
        if (is_compiled(Step::NORMALISE) && Step(row[Column::STEP]) == Step::NORMALISE) normalise(row[Column::FIRST_SUM], arrays);
        else take_step<1>(row, arrays), take_step<2>(row, arrays), take_step<3>(row, arrays), take_step<4>(row, arrays);
        __syncthreads();  // a block's next step reads what this one wrote
    }
}
