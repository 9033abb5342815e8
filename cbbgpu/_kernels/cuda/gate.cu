#include "probes.cuh"

constexpr bool BOUNDED = lower_is != ABSENT, MASKED = unused_is != ABSENT, PROBED = z_is != ABSENT;

// The root of a positive number or its inverse, to float32's digits.
__device__ float half_power(float square, bool inverts) { return rsqrtf(square) * (inverts ? 1 : square); }
__device__ double half_power(double square, bool inverts) { return rsqrt(square) * (inverts ? 1 : square); }

// From float32 to float32, it spares the slow arithmetic of float64.
template <bool IS_NARROW> struct Working { typedef real Type; };
template <> struct Working<true> { typedef float Type; };
typedef Working<v_is == NARROW && out_is == NARROW && weights_is == ABSENT>::Type Number;

template <typename Place, typename T>
__device__ void store_rounded(Place slot, T* out, const Values<Number, Place::COUNT>& values) {
    Values<T, Place::COUNT> rounded;
    UNROLL for (int k = 0; k < Place::COUNT; ++k) rounded[k] = values[k];
    slot.store(out, rounded);
}

PASS {
    const auto body = [&](auto slot) {
        auto point = slot.load(x, BOUNDED || PROBED), gradient = slot.load(g, BOUNDED || MASKED), trial = slot.load(z);
        auto low = slot.load(lower), high = slot.load(upper), weight = slot.load(weights), from = slot.load(origin);
        auto given = slot.load(v);
        auto learnt = slot.load(diagonal);
        auto is_unused = slot.load(unused);
        slot.end_loads(given);
        Values<Number, decltype(slot)::COUNT> values = {};
        slot.each_lane([&](int k) {
            Number value = Number(scale) * (origin_is == ABSENT ? Number(given[k]) : Number(given[k] - from[k]));
            if (weights_is != ABSENT) value *= half_power(weight[k], inverts);
            if (diagonal_is != ABSENT) value *= half_power(learnt[k], inverts);
            const bool is_active = Activity<BOUNDED>(point[k], gradient[k], low[k], high[k]).is_active;
            const bool is_ignored = MASKED & !is_zero(is_unused[k]) & is_zero(gradient[k]);
            values[k] = is_active | is_ignored | (PROBED & same(trial[k], point[k])) ? 0 : value;
        });
        store_rounded(slot, out, values);
    };
    constexpr int OF_GATE = sizeof(real) * ((BOUNDED || PROBED) + (BOUNDED || MASKED)) + 4 * MASKED;
    constexpr int OF_OTHERS = bytes_of(v_is, origin_is, z_is, lower_is, upper_is, weights_is) + 4 * (diagonal_is == VECTOR);
    const bool is_aligned = aligned(x, g, z, unused, v, origin, diagonal, lower, upper, weights, out);
    each_slot<RUN, runs_for(OF_GATE + OF_OTHERS < 8 ? 8 : OF_GATE + OF_OTHERS)>(n, is_aligned, body, [] {});
}
