"""Taylor's method by heyoka, in batch mode, in the densities themselves, as it is fastest on rational equations."""

import heyoka as hy
import numpy as np


def lorenz():
    x, y, z = hy.make_vars("x", "y", "z")
    return [(x, 10 * (y - x)), (y, x * (hy.par[0] - z) - y), (z, x * y - 8 / 3 * z)], None


def food_chain():
    x, y, z = hy.make_vars("x", "y", "z")
    f, g = 5 * x * y / (1 + hy.par[0] * x), 0.1 * y * z / (1 + 2 * y)
    return [(x, x * (1 - x) - f), (y, f - g - 0.4 * y), (z, g - 0.01 * z)], None


def lemming():
    """In logarithms, as its troughs are deep. The second parameter says which argument of the minimum holds."""
    v, w = hy.make_vars("v", "w")
    x, y = hy.exp(v), hy.exp(w)
    p, attack = 0.2 - 0.06 * y, 1071 / (x + 63)
    least = hy.par[1] * x + (1 - hy.par[1]) * p / 0.06
    return [(v, 2 * (1 - 0.00057 * x / p) - attack * y), (w, hy.par[0] * least * attack - 6.4)], x - p / 0.06


def food_web(size=30):
    """That of states.py, of an even size."""
    pairs, N, M = range((size - 1) // 2), hy.make_vars("N"), hy.make_vars("M")
    A, Z = ([hy.make_vars(f"{letter}{i}") for i in pairs] for letter in "AZ")
    g = [(1 + 0.05 * i) * N / (0.3 + 0.03 * i + N) * A[i] for i in pairs]
    f = [A[i] / (0.4 + A[i]) * Z[i] for i in pairs]
    system = [(N, 0.1 * (hy.par[0] - N) - hy.sum(g) / len(pairs) + 0.1 * M)]
    for i in pairs:
        system += [(A[i], g[i] - f[i] - (0.1 + 0.8 * A[i]) * A[i]), (Z[i], 0.6 * f[i] - 0.2 * Z[i])]
    return [*system, (M, 0.1 * Z[0] - 0.2 * M)], None


def solver(problem, tolerance, vectors):
    """A function that gives the final states for values of the first parameter, in batches of so many `vectors`."""
    (system, gap), size = problem(), vectors * hy.recommended_simd_size()

    def change_side(integrator, sign, lane):
        integrator.pars[1, lane] = sign < 0
        return True

    events = [] if gap is None else [hy.t_event_batch(gap, callback=change_side)]
    how = {"tol": tolerance, "t_events": events, "fast_math": True, "compact_mode": len(system) > 10}
    integrator = hy.taylor_adaptive_batch(system, np.ones((len(system), size)), **how)

    def final_states(values, start, until, side=0):
        found, state, parameters = np.empty((len(values), len(start))), integrator.state, integrator.pars
        start = np.asarray(start, float)[:, None]
        for at in range(0, len(values), size):
            state[:], parameters[0] = start, values[at : at + size]
            integrator.set_time(0.0)
            if events:
                parameters[1] = side
                integrator.reset_cooldowns()
            integrator.propagate_until(until)
            found[at : at + size] = state.T
        return found

    return final_states
