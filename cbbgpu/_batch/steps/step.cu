// One step of every row of a batch, in one launch.

// `box` has `box_rows` rows, which is 1 where all share their bounds. `ended` counts the rows that have.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
cbbgpu_batch_step(index_t rows, real* __restrict__ reals, int* __restrict__ wholes, real* __restrict__ vectors,
                  real* __restrict__ rhos, const real* __restrict__ box, index_t box_rows, const real* f,
                  const real* g_new, real* z, index_t head, index_t maxiter, index_t maxfun,
                  index_t creep_window, unsigned* ended) {
    __shared__ real staged[IS_SHORT ? ROWS * N : 1];
    const int lane = threadIdx.x % GROUP;
#pragma unroll 1
    for (index_t first = index_t(blockIdx.x) * ROWS; first < rows; first += index_t(gridDim.x) * ROWS) {
        // Threads past the last row repeat it and store nothing, so that all take part in every shuffle.
        const bool exists = first + threadIdx.x / GROUP < rows;
        const index_t index = exists ? first + threadIdx.x / GROUP : rows - 1, values = min(index_t(ROWS), rows - first) * N;
        real* const own = vectors + index * GROUP + lane;
        const real* const own_box = box + (box_rows > 1 ? index : 0) * GROUP + lane;
        const auto at = [&](int line, int k) -> real& { return own[(index_t(line) * DEPTH + k) * rows * GROUP]; };
        const auto bound = [&](int side, int k) { return own_box[(index_t(side) * DEPTH + k) * box_rows * GROUP]; };
        const auto is_real = [&](int k) { return k * GROUP + lane < N; };  // the rest pad the row, and are all 0
        const auto place_of = [&](int k) { return (IS_SHORT ? index - first : index) * N + k * GROUP + lane; };

        Row row;
        each_scalar(row, [&](real& value, int j) { value = reals[j * rows + index]; },
                    [&](auto& value, int j) { value = wholes[j * rows + index]; });
        if (IS_SHORT) {
            __syncthreads();
            EACH_VARIABLE if (k * THREADS + threadIdx.x < values)
                staged[k * THREADS + threadIdx.x] = g_new[first * N + k * THREADS + threadIdx.x];
            __syncthreads();
        }
        const bool is_live = exists && row.status == RUNNING;
        const real tried_multiple = row.multiple, tried_t = row.t;
        // The trial point is worked out again, to the same bits, which is cheaper than reading it.
        const auto variable = [&](int k) {
            const real x = at(X, k), lower = bound(0, k), upper = bound(1, k);
            const real gradient = !is_real(k) ? 0 : IS_SHORT ? staged[place_of(k)] : g_new[place_of(k)];
            const real trial = trial_value(x, at(D, k), lower, upper, tried_multiple, tried_t);
            return Variable{x, at(G, k), trial, gradient, lower, upper, at(SCALE, k), at(DIAGONAL, k)};
        };

        StepTotals step = {};
        TestTotals test = {};
        EACH_VARIABLE {
            const Variable v = variable(k);
            add_terms(step, step_terms(v));
            if (IS_DEFAULT_TEST) add_terms(test, test_terms(v, row.phase > RETREAT));
        }
        finish(step);
        if (IS_DEFAULT_TEST) finish(test);
        const Orders orders = advance(row, f[index], step, test, Budget{int(maxiter), int(maxfun), int(creep_window)});
        if (is_live && lane == 0) {
            each_scalar(row, [&](real& value, int j) { reals[j * rows + index] = value; },
                        [&](auto& value, int j) { wholes[j * rows + index] = value; });
            rhos[head * rows + index] = orders.rho;
            if (row.status != RUNNING) atomicAdd(ended, 1u);
        }

        real yy_times_d = 0;
        EACH_VARIABLE if (is_live) {
            const Variable v = variable(k);
            const real y = gradient_change(v), diagonal = learnt_diagonal(v, orders);
            at(FIRST_PAIR + 2 * head, k) = v.z - v.x, at(FIRST_PAIR + 2 * head + 1, k) = y;
            at(DIAGONAL, k) = is_real(k) ? diagonal : 1;
            yy_times_d += y * times_d(y, diagonal, v.scale);
            if (IS_DEFAULT_TEST && orders.aims) at(D, k) = aimed(v, diagonal, orders);
            if (orders.moves) at(X, k) = v.z, at(G, k) = v.g_new;
        }
        const real factor = diagonal_factor(orders, over_group(yy_times_d, true));

        // The two-loop recursion: algorithm 7.4 of Nocedal and Wright.
        const bool turns = is_live && orders.turns;
        const int remembered = turns ? row.remembered : 0;
        real in_registers[IS_SHORT ? DEPTH : 1] = {}, alphas[PAIRS];
        const auto r = [&](int k) -> real& { return IS_SHORT ? in_registers[k] : at(D, k); };
        // Calls body(age, rho, s, y). A short row loads HELD pairs at a time, and so waits for them once. A place whose
        // rho is 0 holds no pair, and its values must not be used.
        const auto each_pair = [&](bool is_newest_first, auto body) {
#pragma unroll 1
            for (int done = 0; done < PAIRS; done += HELD) {  // each group
                real rho[HELD], held[HELD][2][IS_SHORT ? DEPTH : 1];
                const auto age = [&](int j) { return is_newest_first ? done + j : PAIRS - 1 - done - j; };
                const auto place = [&](int j) { return int(head) - age(j) + (age(j) > head ? PAIRS : 0); };
                const auto stored = [&](int j, int side, int k) { return at(FIRST_PAIR + 2 * place(j) + side, k); };
#pragma unroll
                for (int j = 0; j < HELD; ++j) {
                    const bool counts = done + j < PAIRS && age(j) < remembered;
                    rho[j] = !counts ? 0 : age(j) == 0 ? orders.rho : rhos[place(j) * rows + index];
                    if (IS_SHORT) EACH_VARIABLE held[j][0][k] = counts ? stored(j, 0, k) : 0;
                    if (IS_SHORT) EACH_VARIABLE held[j][1][k] = counts ? stored(j, 1, k) : 0;
                }
#pragma unroll
                for (int j = 0; j < HELD; ++j) {
                    const auto s = [&](int k) { return IS_SHORT ? held[j][0][k] : stored(j, 0, k); };
                    const auto y = [&](int k) { return IS_SHORT ? held[j][1][k] : stored(j, 1, k); };
                    if (done + j < PAIRS) body(age(j), rho[j], s, y);
                }
            }
        };
        const auto times_r = [&](real rho, auto vector) {
            real total = 0;
            EACH_VARIABLE total += rho != 0 ? vector(k) * r(k) : 0;
            return rho * over_group(total, true);
        };
        EACH_VARIABLE if (turns) r(k) = -projected_gradient(at(X, k), at(G, k), bound(0, k), bound(1, k));
        each_pair(true, [&](int age, real rho, auto s, auto y) {
            const real alpha = times_r(rho, s);
            alphas[age] = orders.along_pairs * alpha;
            EACH_VARIABLE if (rho != 0) r(k) -= alpha * y(k);
        });
        EACH_VARIABLE if (is_live) {
            const real diagonal = at(DIAGONAL, k) *= factor;
            if (turns) r(k) = times_d(r(k), diagonal, at(SCALE, k));
        }
        each_pair(false, [&](int age, real rho, auto s, auto y) {
            const real beta = times_r(rho, y);
            EACH_VARIABLE if (rho != 0) r(k) += (alphas[age] - beta) * s(k);
        });

        if (IS_SHORT) __syncthreads();
        EACH_VARIABLE if (exists && is_real(k)) {
            const real x = at(X, k), lower = bound(0, k), upper = bound(1, k);
            if (turns) at(D, k) = is_active(x, at(G, k), lower, upper) ? 0 : r(k);
            (IS_SHORT ? staged : z)[place_of(k)] = trial_value(x, at(D, k), lower, upper, row.multiple, row.t);
        }
        if (IS_SHORT) {
            __syncthreads();
            EACH_VARIABLE if (k * THREADS + threadIdx.x < values)
                z[first * N + k * THREADS + threadIdx.x] = staged[k * THREADS + threadIdx.x];
        }
    }
}
