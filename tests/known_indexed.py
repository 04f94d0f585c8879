"""Indexed models as text, and the same equations in NumPy for SciPy."""

from pathlib import Path

import numpy as np

import stoichjax as sj

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"

CHAIN = """
[indices]
stage = 10
[states]
x = 0.8
"z[stage]" = 0.9
[parameters]
r = 1
tau = 1
[equations]
x = "r * x * (1 - z[last])"
"z[stage]" = "count(stage) / tau * (z[stage - 1] - z[stage])"
"z[1]" = "count(stage) / tau * (x - z[1])"
"""

LIGHT = """
[indices]
z = { depth = "H", cells = 100 }
[states]
"w[z]" = 1e6
[parameters]
H = 100
D = 3.6
v = 0.04
[define]
"I[z]" = "350 * exp(-0.2 * z - 15e-12 * above(z, w[z]))"
total = "integral(z, w[z])"
[equations]
"w[z]" = "(0.04 * I[z] / (30 + I[z]) - 0.01) * w[z]"
[transport]
w = { diffusion = "D", sinking = "v" }
"""


def example(name, **changes):
    return sj.model(EXAMPLES / f"{name}.toml", **changes)


def written(folder, text, **changes):
    (folder / "model.toml").write_text(text)
    return sj.model(folder / "model.toml", **changes)


def ring_rates(t, state, D, K):
    N, x, p, y = state.reshape(4, -1)
    Q, f, U = p / x, 0.81 * x / (0.25 + x), 0.2 * x * N / (0.008 + N)
    g = 0.8 * np.minimum(1, Q / 0.03) * f
    mixed = [D * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) for u in (x, p)]
    return np.concatenate(
        [
            0.05 * (0.03 - N) - U + (Q * f - 0.03 * g + 0.006) * y,
            1.2 * x * np.minimum(1 - x / K, 1 - 0.0038 / Q) - f * y - 0.05 * x + mixed[0],
            U - Q * f * y - 0.05 * p + mixed[1],
            (g - 0.25) * y,
        ]
    )


def random_metacommunity(seed, species, patches):
    """Species on a resource in a row of patches, with seasons and a harvest: by index, and written out as scalars."""
    random = np.random.default_rng(seed)
    growth, half = random.uniform(0.6, 1.4, species).round(3), random.uniform(0.2, 1, (species, patches)).round(3)
    start, is_ring = random.uniform(0.1, 1, (species, patches)).round(3), bool(seed % 2)
    labels, places = [f"s{i}" for i in range(species)], range(1, patches + 1)
    head = "forcing_period = 5\n"
    ends = '"B[i, 1]" = "(mu[i, 1] - 0.3) * B[i, 1] + D * (B[i, 2] - B[i, 1])"\n'
    ends += '"B[i, last]" = "(mu[i, last] - 0.3) * B[i, last] + D * (B[i, last - 1] - B[i, last])"\n'
    indexed = f"""{head}[indices]
i = {labels}
k = {{ count = {patches}, ring = {str(is_ring).lower()} }}
[states]
"B[i, k]" = {start.tolist()}
R = 2
[parameters]
D = 0.1
"g[i]" = {growth.tolist()}
"K[k, i]" = {half.T.tolist()}
[define]
"mu[i, k]" = "g[i] * min(R / (K[k, i] + R), 0.7 + 0.2 * sin(2 * pi * t / 5 + k)) * if(B[i, k] > 1.5, 0.8, 1)"
[equations]
"B[i, k]" = "(mu[i, k] - 0.3) * B[i, k] + D * (B[i, k - 1] - 2 * B[i, k] + B[i, k + 1])"
{"" if is_ring else ends}R = "0.5 * (3 - R) - mean(k, sum(i, mu[i, k] * (1 - exp(-B[i, k]))))"
[[events]]
every = 5
set = {{ "B[s0, k]" = "0.5 * B[s0, k]", R = "R + 0.1 * max(k, B[s0, k])" }}
"""
    cells = [(i, k) for i in range(species) for k in places]
    lines = [head, "[states]", *(f"B{i}_{k} = {start[i, k - 1]}" for i, k in cells), "R = 2", "[define]"]
    for i, k in cells:
        light = f"0.7 + 0.2 * sin(2 * pi * t / 5 + {k})"
        lines.append(
            f'mu{i}_{k} = "{growth[i]} * min(R / ({half[i, k - 1]} + R), {light}) * if(B{i}_{k} > 1.5, 0.8, 1)"'
        )
    lines.append("[equations]")
    for i, k in cells:
        beside = [(j - 1) % patches + 1 for j in (k - 1, k + 1) if is_ring or j in places]
        moves = " + ".join(f"B{i}_{j} - B{i}_{k}" for j in beside)
        lines.append(f'B{i}_{k} = "(mu{i}_{k} - 0.3) * B{i}_{k} + 0.1 * ({moves})"')
    eaten = " + ".join(f"mu{i}_{k} * (1 - exp(-B{i}_{k}))" for i, k in cells)
    halved, most = ", ".join(f'B0_{k} = "0.5 * B0_{k}"' for k in places), ", ".join(f"B0_{k}" for k in places)
    lines += [f'R = "0.5 * (3 - R) - ({eaten}) / {patches}"', "[[events]]", "every = 5"]
    return indexed, "\n".join([*lines, f'set = {{ {halved}, R = "R + 0.1 * max({most})" }}'])
