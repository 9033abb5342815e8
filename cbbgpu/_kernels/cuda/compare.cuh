// Comparisons and magnitudes. Most cards do two FP64 operations per clock on a multiprocessor, comparisons included,
// so there doubles are compared as integers.

// The bits of |value|. They sort as the magnitudes do, with NaN on top.
__device__ unsigned magnitude_bits(float value) { return __float_as_uint(value) & 0x7fffffffu; }
__device__ unsigned long long magnitude_bits(double value) {
    unsigned high = __double2hiint(value);
    asm("and.b32 %0, %0, 0x7fffffff;" : "+r"(high));  // in C++ this would be compiled to an FP64 fabs
    return (unsigned long long)high << 32 | unsigned(__double2loint(value));
}
__device__ float from_bits(unsigned bits) { return __uint_as_float(bits); }
__device__ double from_bits(unsigned long long bits) { return __longlong_as_double(bits); }

// An integer that sorts as the numbers do, with both zeros at 0. NaN sorts past the infinity of its sign.
__device__ long long order_of(double value) {
    const long long magnitude = magnitude_bits(value);
    return __double2hiint(value) < 0 ? -magnitude : magnitude;
}

// With NaN the answer is false, or on the slow cards arbitrary for doubles.
__device__ bool less(float a, float b) { return a < b; }
__device__ bool less(double a, double b) { return SLOW_FP64 ? order_of(a) < order_of(b) : a < b; }
__device__ bool same(float a, float b) { return a == b; }
__device__ bool same(double a, double b) { return SLOW_FP64 ? order_of(a) == order_of(b) : a == b; }

// Whether |a| <= |b|. It is false if a is NaN.
__device__ bool is_within(float a, float b) { return fabsf(a) <= fabsf(b); }
__device__ bool is_within(double a, double b) { return SLOW_FP64 ? magnitude_bits(a) <= magnitude_bits(b) : fabs(a) <= fabs(b); }

__device__ bool is_finite(float value) { return fabsf(value) < __uint_as_float(0x7f800000u); }
__device__ bool is_finite(double value) { return magnitude_bits(value) >> 32 < 0x7ff00000u; }
__device__ bool is_nan(double value) { return magnitude_bits(value) > 0x7ff0000000000000ull; }

// NaN passes through.
template <typename T>
__device__ T clip(T value, T lower, T upper) {
    if (sizeof(T) == 8 && SLOW_FP64 && is_nan(value)) return value;
    value = less(value, lower) ? lower : value;
    return less(upper, value) ? upper : value;
}

// 0 if the condition holds, unless the value is NaN or inf, which must still be seen.
__device__ real unless(bool condition, real value) { return condition & is_finite(value) ? 0 : value; }

// The magnitude of the first with the sign of the second.
__device__ float with_sign(float size, float sign) { return copysignf(size, sign); }
__device__ double with_sign(double size, double sign) { return copysign(size, sign); }

// A double's sign is flipped as an integer's bit.
__device__ float negated(float value) { return -value; }
__device__ double negated(double value) { return __hiloint2double(__double2hiint(value) ^ 0x80000000, __double2loint(value)); }

__device__ bool is_zero(float value) { return value == 0; }
__device__ bool is_zero(double value) { return SLOW_FP64 ? magnitude_bits(value) == 0 : value == 0; }

// 1, or 0 for a zero. For a float it is one multiplication, which leaves the units that compare to other work.
__device__ float one_unless_zero(float value) { return __saturatef(fabsf(value) * 0x1p126f); }
__device__ float one_unless_zero(double value) { return !is_zero(value); }

// Whether one variable is on a bound or at the kink of an L1 penalty, and active there. With no && or ||, there is no
// branch for the compiler to move loads behind.
template <bool BOUNDED, bool PENALISED = false>
struct Activity {
    bool on_bound = false, on_upper = false, is_active = false;
    real slope;  // on the side where f may fall

    __device__ Activity(real z, real g, real lower, real upper, real l1 = 0) : slope(g) {
        if (!BOUNDED) return;
        const bool on_lower = same(z, lower), at_kink = PENALISED & is_zero(z) & !is_zero(l1);
        if (PENALISED) slope += with_sign(l1, is_zero(z) ? negated(g) : z);
        on_upper = same(z, upper);
        on_bound = on_lower | on_upper | at_kink;
        is_active = (on_lower & less(real(0), slope)) | (on_upper & less(slope, real(0))) |
                    (at_kink & is_within(g, l1));
    }

    __device__ real q() const { return unless(is_active, slope); }
};

// Its product with z - x is the change in the penalty, as long as the variable does not cross 0.
__device__ real pull_along(real x, real z, real l1) { return with_sign(l1, is_zero(z) ? x : z); }

// To two units in the last place, for any divisor: the exact float32 division calls a subroutine.
__device__ float quotient(float a, float b) {
    float result;
    asm("div.full.ftz.f32 %0, %1, %2;" : "=f"(result) : "f"(a), "f"(b));
    return result;
}

// To twelve digits, in three operations of the slow pipe where the exact division takes nine.
__device__ double quotient(double a, double b) {
    double inverse;
    asm("rcp.approx.ftz.f64 %0, %1;" : "=d"(inverse) : "d"(b));
    const double guess = a * inverse;
    return fma(guess, fma(-b, inverse, 1.0), guess);
}
