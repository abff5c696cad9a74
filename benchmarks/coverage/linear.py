"""Coverage of LinearIV's sets, limits and bands. Every truth is worked out by hand here."""

from dataclasses import dataclass

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate

CLAIM, EFFECT, ENDOGENEITY = "effect >= 0", 1.0, 0.8
# The violations are as large as these allow, and both push the estimate the same way.
AT = {"direct": 0.05, "r2_instrument": 0.05, "r2_outcome": 0.2}


@dataclass(frozen=True)
class Design:
    """Instruments and errors have variance one, and the instruments are independent."""

    name: str
    f: float  # the expected first-stage F, were the rows independent
    nobs: int = 1000
    instruments: int = 1
    spread: bool = False  # whether the errors' variance rises with the first instrument's square
    clusters: int = 0  # half of each variable's variance is then its cluster's
    second: int = 0  # the clusters of a second way, which takes half of that
    sizes: float = 0.0  # the sigma of lognormal cluster sizes
    absorb: int = 0  # rows to a fixed effect

    @property
    def slopes(self):
        shape = np.linspace(1, 0.5, self.instruments)
        return shape * np.sqrt((self.f - 1) * self.instruments / self.nobs / (shape @ shape))

    def draw(self, rng):
        """Return a sample with valid instruments, the same with violations, and their options."""
        rows, ways = np.arange(self.nobs), []
        if self.clusters:
            edges = np.cumsum(rng.lognormal(0, self.sizes, self.clusters))
            ways = [np.searchsorted(edges / edges[-1], (rows + 0.5) / self.nobs)]
            ways += [rows % self.second] if self.second else []
        width = self.instruments + 4
        noise = rng.normal(size=(self.nobs, width))
        if ways:
            shared = sum(rng.normal(size=(way.max() + 1, width))[way] for way in ways)
            noise = (noise + shared / np.sqrt(len(ways))) / np.sqrt(2)
        z, (x, v, e, hidden) = noise[:, 4:], noise[:, :4].T
        scale = np.sqrt(0.2 + 0.8 * z[:, 0] ** 2) if self.spread else 1.0
        e, v = scale * (np.sqrt(1 - ENDOGENEITY**2) * e - ENDOGENEITY * v), scale * v
        d = z @ self.slopes + x + v
        y = EFFECT * d + x + e
        first, second = AT["r2_instrument"], AT["r2_outcome"]
        omitted = np.sqrt(first) * z @ self.slopes / np.linalg.norm(self.slopes)
        omitted += np.sqrt(1 - first) * hidden
        harm = AT["direct"] * z.sum(axis=1) + np.sqrt(second / (1 - second) / (1 - first)) * omitted
        options = {"groups": np.column_stack(ways) if self.second else ways[0]} if ways else {}
        if self.absorb:
            options["absorb"] = rows // self.absorb
        return (y, d, z, x), (y + harm, d, z, x), options

    def truth(self):
        """Return the breakdown point in r2, values of r2, and the frontier above them."""
        length = np.linalg.norm(self.slopes)
        spread = np.sqrt(EFFECT**2 + 1 - 2 * EFFECT * ENDOGENEITY)
        bias = min(EFFECT * length / spread, length)
        r2 = (np.sqrt(bias**4 + 4 * bias**2) - bias**2) / 2
        grid = np.linspace(0, 1.3 * r2, 8)
        factor = grid / np.sqrt(1 - grid)
        frontier = (EFFECT * length - factor * spread) * length / self.slopes.sum()
        return r2, grid, np.where(factor < bias, frontier, 0)


DESIGNS = [
    Design("F = 100", 100),
    Design("F = 3", 3),
    Design("F = 3, heteroskedastic", 3, spread=True),
    Design("F = 30, heteroskedastic, 200 rows", 30, 200, spread=True),
    Design("3 instruments, F = 50", 50, instruments=3),
    Design("3 instruments, F = 3, heteroskedastic", 3, instruments=3, spread=True),
    Design("30 instruments, F = 3, heteroskedastic", 3, instruments=30, spread=True),
    Design("30 instruments, F = 15, 5,000 rows", 15, 5000, instruments=30),
    Design("12 unequal clusters", 300, 600, clusters=12, sizes=0.7),
    Design("3 instruments, 40 clusters", 100, instruments=3, clusters=40),
    Design("Two ways, 50 by 12 clusters", 300, 1200, clusters=50, second=12),
    Design("Effects nested in 25 clusters", 100, clusters=25, absorb=4),
    Design("An effect for every 2 rows", 100, absorb=2),
]
COLUMNS = ["conf_int", "Set", "Relaxed set", "Limit, direct", "Limit, r2", "Band"]


def one_sample(design, rng):
    valid, violated, options = design.draw(rng)
    res = ivs.LinearIV(*valid, **options).fit()
    r2, grid, frontier = design.truth()
    lower, upper = res.conf_int().loc["effect"]
    found = res.conf_set("effect")
    direct, common = (res.breakdown_conf_int(CLAIM, along=name)[0] for name in ("direct", "r2"))
    band = res.frontier_band(CLAIM, grid=grid, reps=199, rng=rng, progress=False)
    return [
        lower <= EFFECT <= upper,
        EFFECT in found,
        EFFECT in ivs.LinearIV(*violated, **options).fit().conf_set("effect", **AT),
        direct <= frontier[0],
        common <= r2,
        np.all(band.lower <= frontier),
        direct > 0,
        res.effective_f < 10,
        min(sum(b - a for a, b in found.intervals) / (upper - lower), 1e9),
    ]


def run():
    rows = []
    for design in DESIGNS:
        found = simulate(lambda rng, design=design: one_sample(design, rng), 400)
        names = [*COLUMNS, "Limit above 0", "Called weak"]
        width = np.median(found[:, -1])
        rows.append(
            {"Design": design.name}
            | {name: f"{rate:.3f}" for name, rate in zip(names, found.mean(axis=0), strict=False)}
            | {"Set's length": f"{width:.2f}" if width < 1e8 else "infinite"}
        )
    return rows
