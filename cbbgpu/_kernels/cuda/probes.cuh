// What the passes of the probes share.
#include "totals.cuh"

constexpr int RUN = 4;  // one pack of the diagonal
typedef Activity<lower_is != ABSENT, l1_is != ABSENT> Variable;

// The runs that a thread loads at a time, so as to have about 160 bytes in flight.
template <typename... Kinds>
__device__ constexpr int runs_for(int vectors, Kinds... kinds) {
    const int per_run = RUN * (sizeof(real) * (vectors + ... + (kinds == VECTOR)) + 4 * (diagonal_is == VECTOR));
    return (160 + per_run - 1) / per_run;
}

__device__ float magnitude(float value) { return fabsf(value); }
__device__ double magnitude(double value) { return from_bits(magnitude_bits(value)); }

template <typename Diagonal>
__device__ real in_metric(real value, real weight, Diagonal diagonal) {
    if (weights_is == VECTOR) value *= weight;
    return diagonal_is == VECTOR ? diagonal * value : value;
}
