"""Populations of compliers, defiers, always-takers and never-takers, with their true regions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ivsensitivity import IVMonotonicity
from ivsensitivity._core.search.claims import Target, parse_claim
from ivsensitivity._core.search.parameters import Paths
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.effects import Curves
from ivsensitivity._methods.monotonicity.search import region_search
from ivsensitivity._methods.monotonicity.targets import TARGETS, TargetRules

TAKES = np.array([[0, 1], [1, 0], [1, 1], [0, 0]])
CLAIM = "late >= 0"
NOBS = 2000


@dataclass(frozen=True)
class Design:
    shares: tuple
    laws: tuple  # scipy distributions, [group][d]
    support: np.ndarray  # on which the truth is computed: far finer than any estimate's

    def rows(self, rng, nobs=NOBS, z=None):
        z = rng.integers(2, size=nobs) if z is None else z
        group = rng.choice(4, len(z), p=self.shares)
        d, y = TAKES[group, z], np.empty(len(z))
        for g, treated in np.ndindex(4, 2):
            chosen = (group == g) & (d == treated)
            y[chosen] = self.laws[g][treated].rvs(chosen.sum(), random_state=rng)
        return y, d, z

    def model(self, rng):
        return IVMonotonicity(*self.rows(rng))

    @cached_property
    def masses(self):
        edges = np.r_[-np.inf, (self.support[1:] + self.support[:-1]) / 2, np.inf]
        masses = np.zeros((2, 2, len(self.support)))
        for g, z in np.ndindex(4, 2):
            d = TAKES[g, z]
            masses[z, d] += self.shares[g] * np.diff(self.laws[g][d].cdf(edges))
        return masses

    def truth(self, pairs="defiers"):
        return Truth(Population(self.masses[None], np.ones(1), self.support, pairs, False))


class Truth:
    def __init__(self, population):
        self.population = population
        self.rules = TargetRules(
            Curves(population.support, np.ones_like(population.support, bool)), False
        )
        self.search = region_search(parse_claim(CLAIM, TARGETS, {}), population, self.rules)
        self.least, self.greatest, _ = population.defier_range()

    def frontier(self, shares):
        origin = {"defiers": np.asarray(shares), "delta": np.zeros(len(shares))}
        return self.search.solve(Paths(origin, {"delta": 1.0}, self.population.delta_limit))

    def breakdown(self):
        origin = {"defiers": np.zeros(1), "delta": np.full(1, self.population.delta_limit)}
        return self.search.solve(Paths(origin, {"defiers": 1.0}, 1.0))[0]

    def ends(self, name, defiers, delta=1.0, **options):
        target, candidates = (
            Target.of(name, TARGETS, options),
            self.population.at(np.array([defiers])),
        )
        assert candidates.feasible(np.array([delta]))
        ends = [
            s * self.rules.end(target, s, {}).value(candidates, np.array([delta])) for s in (1, -1)
        ]
        return np.ravel(ends)


def section_seven(defiers, late, defier_late, continuous=False):
    """The design of ivs.datasets.simulate_monotonicity."""

    def law(effect):
        return stats.norm(0.5 + effect, 0.5) if continuous else stats.bernoulli(0.5 + effect)

    laws = tuple((law(0), law(effect)) for effect in (late, defier_late, 0, 0))
    support = np.linspace(-2.5, 3.5, 1201) if continuous else np.arange(2.0)
    return Design((0.4 - defiers, defiers, 0.3, 0.3), laws, support)


def binding():
    """No defiers, and no compliers on half of the support, so the inequalities bind there."""
    wide = stats.uniform(0, 1)
    laws = ((stats.uniform(0.1, 0.5), stats.uniform(0.4, 0.5)), *[(wide, wide)] * 3)
    return Design((0.3, 0.0, 0.35, 0.35), laws, np.linspace(0.0005, 0.9995, 1000))


def five_values():
    laws = tuple((stats.binom(4, 0.4), stats.binom(4, p)) for p in (0.6, 0.3, 0.5, 0.4))
    return Design((0.35, 0.05, 0.3, 0.3), laws, np.arange(5.0))
