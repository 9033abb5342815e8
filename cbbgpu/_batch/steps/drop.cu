// Takes the answers out of the state, and the rows that have ended.

#define EACH_INDEX(i, count) \
    for (index_t i = index_t(blockIdx.x) * THREADS + threadIdx.x; i < (count); i += index_t(gridDim.x) * THREADS)

// Writes each row's answer at its number in the whole piece. One that is still running will be written again.
extern "C" __global__ void
cbbgpu_batch_answers(index_t rows, const real* reals, const int* wholes, const real* vectors, real* x, real* f, real* g,
                     real* grad_norm, int* status, int* nit, int* nfev) {
    EACH_INDEX(place, rows * N) {
        const index_t index = place / N, number = wholes[NUMBER_LINE * rows + index];
        const int i = place % N;
        const auto at = [&](int line) {
            return vectors[((index_t(line) * DEPTH + i / GROUP) * rows + index) * GROUP + i % GROUP];
        };
        x[number * N + i] = at(X);
        g[number * N + i] = at(G);
        if (i == 0) {
            f[number] = reals[F_LINE * rows + index];
            grad_norm[number] = reals[GRAD_NORM_LINE * rows + index];
            status[number] = wholes[STATUS_LINE * rows + index];
            nit[number] = wholes[NIT_LINE * rows + index];
            nfev[number] = wholes[NFEV_LINE * rows + index];
        }
    }
}

// Lists the running rows in their order, in two launches: the first only counts those of each block.
extern "C" __global__ void
cbbgpu_batch_list(index_t rows, const int* wholes, int* counts, index_t* running, index_t is_second) {
    __shared__ int of_thread[THREADS];
    const int* const status = wholes + STATUS_LINE * rows;
    const index_t each = (rows - 1) / (index_t(gridDim.x) * THREADS) + 1;
    const index_t first = (index_t(blockIdx.x) * THREADS + threadIdx.x) * each, last = min(first + each, rows);
    int count = 0, before = 0;
    for (index_t index = first; index < last; ++index) count += status[index] == RUNNING;
    of_thread[threadIdx.x] = count;
    __syncthreads();
    for (int thread = 0; thread < threadIdx.x; ++thread) before += of_thread[thread];
    if (!is_second) {
        if (threadIdx.x == THREADS - 1) counts[blockIdx.x] = before + count;
        return;
    }
    for (int block = 0; block < blockIdx.x; ++block) before += counts[block];
    for (index_t index = first; index < last; ++index)
        if (status[index] == RUNNING) running[before++] = index;
}

// Copies those rows of a table that is laid out as [line][row][word], whatever its dtype.
extern "C" __global__ void
cbbgpu_batch_take(index_t lines, index_t rows, index_t words, const unsigned* table, const index_t* running,
                  index_t left, unsigned* taken) {
    EACH_INDEX(place, lines * left * words) {
        const index_t line = place / (left * words), index = running[place / words % left];
        taken[place] = table[(line * rows + index) * words + place % words];
    }
}
