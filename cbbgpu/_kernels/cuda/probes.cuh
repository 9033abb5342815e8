// What the passes of the probes share, and those that surround an operator.
#include "totals.cuh"

constexpr int RUN = 4;  // one pack of the diagonal
typedef Activity<lower_is != ABSENT, l1_is != ABSENT> Variable;

template <typename... Kinds>
__device__ constexpr int bytes_of(Kinds... kinds) {
    return (0 + ... + (kinds == VECTOR ? sizeof(real) : kinds == NARROW ? 4 : 0));
}

// The runs that a thread loads at a time, so as to have about 160 bytes in flight. It takes the bytes of a variable.
__device__ constexpr int runs_for(int bytes) { return (160 + RUN * bytes - 1) / (RUN * bytes); }

__device__ float magnitude(float value) { return fabsf(value); }
__device__ double magnitude(double value) { return from_bits(magnitude_bits(value)); }

// To six digits. An exact root would cost more than the loads.
__device__ float rough_root(float value) {
    asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(value));
    return value;
}
__device__ double rough_root(double value) {
    asm("rsqrt.approx.ftz.f64 %0, %0;" : "+d"(value));
    asm("rcp.approx.ftz.f64 %0, %0;" : "+d"(value));
    return value;
}

template <Kind DIAGONAL, typename Diagonal>
__device__ real in_metric(real value, real weight, Diagonal diagonal) {
    if (weights_is == VECTOR) value *= weight;
    return DIAGONAL == VECTOR ? diagonal * value : value;
}
