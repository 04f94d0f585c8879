/* Tsit5 for the lemming model over SIMD lanes, each refilled as soon as its cell is done. */
#include <math.h>

#define LANES 32

static inline void rates(const double *restrict v, const double *restrict w, double p[8][LANES],
                         double *restrict f, double *restrict g) {
#pragma omp simd
    for (int l = 0; l < LANES; l++) {
        double x = exp(fmin(v[l], 50)), y = exp(fmin(w[l], 50));
        double left = p[2][l] - p[3][l] * y, attack = p[4][l] / (x + p[5][l]);
        f[l] = p[0][l] * (1 - p[1][l] * x / left) - attack * y;
        g[l] = p[6][l] * fmin(x, left / p[3][l]) * attack - p[7][l];
    }
}

void final_states(int count, const double *rows, const double *start, const double *horizons, double tolerance,
                  const double A[6][6], const double E[7], double *out) {
    int next = 0;
#pragma omp parallel
    {
        double p[8][LANES], years[LANES], t[LANES], h[LANES], v[LANES], w[LANES], v1[LANES], w1[LANES], f[7][LANES], g[7][LANES];
        int cell[LANES];
        for (int l = 0; l < LANES; l++) cell[l] = -1, t[l] = years[l] = 0;
        for (;;) {
            int busy = 0, refilled = 0;
            for (int l = 0; l < LANES; l++) {
                if (t[l] >= years[l] && cell[l] < count) {
                    if (cell[l] >= 0) out[2 * cell[l]] = v[l], out[2 * cell[l] + 1] = w[l];
#pragma omp atomic capture
                    cell[l] = next++;
                    for (int k = 0; k < 8; k++) p[k][l] = rows[8 * (cell[l] < count ? cell[l] : 0) + k];
                    years[l] = cell[l] < count ? horizons[cell[l]] : 0;
                    t[l] = 0, h[l] = 1e-3, v[l] = start[0], w[l] = start[1], refilled = 1;
                }
                busy |= cell[l] < count;
            }
            if (!busy) break;
            if (refilled) rates(v, w, p, f[0], g[0]);
            for (int l = 0; l < LANES; l++) h[l] = fmin(h[l], years[l] - t[l]);
#pragma GCC unroll 6
            for (int s = 0; s < 6; s++) {
#pragma omp simd
                for (int l = 0; l < LANES; l++) {
                    double a = 0, b = 0;
#pragma GCC unroll 6
                    for (int k = 0; k <= s; k++) a += A[s][k] * f[k][l], b += A[s][k] * g[k][l];
                    v1[l] = v[l] + h[l] * a, w1[l] = w[l] + h[l] * b;
                }
                rates(v1, w1, p, f[s + 1], g[s + 1]);
            }
#pragma omp simd
            for (int l = 0; l < LANES; l++) {
                double a = 0, b = 0, scale = h[l] / tolerance;
#pragma GCC unroll 7
                for (int k = 0; k < 7; k++) a += E[k] * f[k][l], b += E[k] * g[k][l];
                double error = fmin(fmax((a * a + b * b) * scale * scale / 2, 1e-20), 1e20);
                int keep = error <= 1;
                t[l] = keep ? t[l] + h[l] : t[l];
                v[l] = keep ? v1[l] : v[l], w[l] = keep ? w1[l] : w[l];
                f[0][l] = keep ? f[6][l] : f[0][l], g[0][l] = keep ? g[6][l] : g[0][l];
                h[l] *= fmin(5, fmax(0.2, 0.85 / sqrt(sqrt(sqrt(error)))));
            }
        }
    }
}
