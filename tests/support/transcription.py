"""The methods as plainly as they can be written, with s and y stored. It shares no code with the package."""

import numpy as np
from numpy.linalg import norm


def iterates(fun, x, count, method="acbb", lower=-np.inf, upper=np.inf, c=1.0, cycle=4, L=3, M=8, P=40):
    """Returns the first points accepted, and the names of the branches taken. `c` is a diagonal preconditioner."""
    if method == "spg":
        M = 10
    x = np.clip(x, lower, upper)
    f, g = fun(x)

    def sup(x, v):
        return np.abs(np.where(((x == lower) & (v > 0)) | ((x == upper) & (v < 0)), 0, v)).max()

    alpha, f_r, f_min, f_c = 1 / sup(x, c * g), f, f, f
    since_min = p = m = 0
    values, short_steps, tau = [f], [], 0.5
    points, fired = [], set()
    for k in range(count):
        f_max = max(values[-M:])
        if since_min == L:
            if f_max - f_min > M / L * (f_c - f_min):
                f_r = f_c
                fired.add("f_r = f_c")
            else:
                f_r = f_max
                fired.add("f_r = f_max after L")
            since_min = 0
        if p > P and f_max > f and f_r - f > P / M * (f_max - f):
            f_r = f_max
            fired.add("f_r = f_max after P")
        if method == "spg":
            f_r = f_max

        full = np.clip(x - alpha * c * g, lower, upper)
        d, t = full - x, 1.0
        x_new, (f_new, g_new) = full, fun(full)
        reference = f_r if m == 0 else min(f_max, f_r)
        if reference + 1e-4 * g @ d < f_new <= f_r + 1e-4 * g @ d:
            fired.add("tighter on reuse")
        while f_new > reference + 1e-4 * t * g @ d:
            reference = min(f_max, f_r)
            best = -0.5 * t * t * (g @ d) / (f_new - f - t * g @ d)
            if method == "spg":
                t = t / 2 if t <= 0.1 or not 0.1 <= best <= 0.9 * t else best
            else:
                t = np.clip(best, 0.1 * t, 0.9 * t)
            x_new = x + t * d
            f_new, g_new = fun(x_new)
        p = p + 1 if t == 1 else 0
        m += t == 1 or method == "cbb"

        if f_new <= f_min:
            f_min, f_c, since_min = f_new, f_new, 0
        else:
            since_min += 1
        f_c = max(f_c, f_new)

        s, y = x_new - x, g_new - g
        on_bound = (x_new == lower) | (x_new == upper)
        free_y = np.where(on_bound & (s == 0), 0, y)
        s_norm, y_norm, sy = norm(s / np.sqrt(c)), norm(free_y * np.sqrt(c)), s @ y
        if method == "acbb":
            q = abs(f_new) / sup(x_new, g_new)
            rules = {
                "R1": m >= cycle,
                "R2": s_norm < min(0.1 * q, 1) and sy >= 0.975 * s_norm * y_norm,
                "R3": s_norm >= max(0.1 * q, 1),
                "R4": t < 1,
                "R4 at a bound": (on_bound & (s != 0)).any(),
            }
            asked = [name for name, holds in rules.items() if holds]
            if (k == 0 or asked) and sy > 0:
                alpha, m = np.clip(s_norm**2 / sy, 1e-30, 1e30), 0
                fired.update(["T1", *asked] if len(asked) == 1 and k else [])
            elif m >= 1.5 * cycle or rules["R4 at a bound"]:
                alpha, m = max(1 / sup(x_new, c * g_new), 10 * alpha), 0
                fired.add("T2")
        elif method != "cbb" or k == 0 or m >= cycle:
            m = 0
            if sy <= 0:
                alpha = {"spg": 1e30, "abbmin": max(10 * t * alpha, -(s_norm**2) / sy)}.get(method, 10 * t * alpha)
                fired.add("grow")
            else:
                alpha = s_norm**2 / sy
                short_steps.append(sy / y_norm**2)
                if method == "abbmin" and short_steps[-1] / alpha < tau:
                    alpha, tau = min(short_steps[-5:]), 0.9 * tau
                    fired.add("BB2")
                else:
                    tau *= 1.1
        x, f, g = x_new, f_new, g_new
        values.append(f)
        points.append(x)
    return np.array(points), fired
