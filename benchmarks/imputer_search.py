"""Search randomly drawn generators for those on which `auto` loses to plain regression on the same columns.

Each generator is simulated. The imputers are judged by their squared errors on fresh patients, which
decide the variance of the augmented estimates, and need far fewer cohorts to measure than it does.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from tables import record

from ssdtr.imputation.crossfit import Target, cross_fit, find_imputer
from ssdtr.imputation.training import COVARIATE, INTERACTION, SURROGATE
from ssdtr.parallel import one_blas_thread

FRESH, CLEAR_LOSS = 4000, 0.9
# Ten unlabelled patients for each labelled one leave a tenth of the variance that no imputer can remove.
IRREDUCIBLE = 0.1

OUTCOMES = {
    "normal": lambda rng, signal, share: signal + rng.normal(size=len(signal)),
    "heavy tails": lambda rng, signal, share: signal + rng.standard_t(4, len(signal)),
    "log-normal": lambda rng, signal, share: np.exp(0.4 * signal + rng.normal(size=len(signal))),
    "count": lambda rng, signal, share: rng.poisson(np.exp(0.4 * signal) * rng.gamma(1, 2, len(signal))),
    "mostly zero": lambda rng, signal, share: rng.binomial(1, expit(signal - 1)) * rng.gamma(2, 1, len(signal)),
    "binary": lambda rng, signal, share: rng.binomial(1, expit(signal + logit(share))),
}


def additive(rng, y, x, noise):
    return y / y.std() + noise * rng.normal(size=(len(noise), len(y)))


def shared_error(rng, y, x, noise):
    """The surrogates share a large error, such as the length of the notes, which only their differences remove."""
    return additive(rng, y, x, noise / 2) * np.resize([1, 0, 0.5], (len(noise), 1)) + 3 * rng.normal(size=len(y))


def parts(rng, y, x, noise):
    """The surrogates add up to about the outcome, as the items of a bill do."""
    return y * rng.dirichlet(np.full(len(noise), 0.5), len(y)).T * rng.lognormal(0, noise / 4, (len(noise), len(y)))


SURROGATES = {
    "additive": additive,
    "shared error": shared_error,
    "parts of a sum": parts,
    "shifted by covariates": lambda rng, y, x, noise: additive(rng, y, x, noise) + 2 * x.sum(axis=0),
    "multiplicative": lambda rng, y, x, noise: y * rng.lognormal(0, noise / 2, (len(noise), len(y))),
    "skewed": lambda rng, y, x, noise: np.exp(np.minimum(additive(rng, y, x, noise), 8) / 2),
    "counts": lambda rng, y, x, noise: rng.poisson(np.maximum(0.5 + y / y.std(), 0.05) / noise),
    "flags": lambda rng, y, x, noise: additive(rng, y, x, noise) > 1 + noise,
    "outliers": lambda rng, y, x, noise: y / y.std() + noise / 2 * rng.standard_t(2, (len(noise), len(y))),
}


@dataclass(frozen=True)
class Generator:
    outcome: str
    surrogates: str
    n: int
    covariates: int
    useful: int
    useless: int
    strength: float
    noise: float
    share: float

    @classmethod
    def draw(cls, rng):
        return cls(
            str(rng.choice([*OUTCOMES, "binary", "binary"])),
            str(rng.choice(list(SURROGATES))),
            int(rng.choice([60, 100, 150, 300, 600])),
            int(rng.choice([1, 2, 4, 8])),
            int(rng.choice([1, 2, 3, 6, 12])),
            int(rng.choice([0, 0, 2, 10])),
            float(rng.choice([0.3, 0.8, 1.5])),
            float(rng.choice([0.15, 0.4, 1, 2])),
            float(rng.choice([0.06, 0.15, 0.4])),
        )

    def cohort(self, rng):
        """Return the features, their roles and the outcome: of n labelled patients, and then the fresh ones."""
        size = self.n + FRESH
        x = rng.normal(size=(self.covariates, size))
        x[1::3] = x[1::3] > 0.5
        x[2::3] = np.exp(x[2::3] / 2) - 1
        a = rng.binomial(1, expit(0.4 * x[0]))
        signal = self.strength * (x.sum(axis=0) / np.sqrt(len(x)) + a * (0.5 * x[0] - 0.3))
        y = OUTCOMES[self.outcome](rng, signal, self.share).astype(float)
        noise = self.noise * np.linspace(1, 2, self.useful)[:, None]
        w = np.vstack([SURROGATES[self.surrogates](rng, y, x, noise), rng.poisson(2, (self.useless, size))])
        roles = np.repeat([COVARIATE, INTERACTION, SURROGATE], [len(x) + 1, len(x[:2]), len(w)])
        return np.vstack([x, a, a * x[:2], w]), roles, y


def squared_errors(generator, rng):
    """Return the fresh patients' mean squared error with no surrogates, by `auto`, and by each plain regression."""
    x, roles, y = generator.cohort(rng)
    n, plain = generator.n, roles != SURROGATE
    while np.ptp(y[:n]) == 0:
        x, roles, y = generator.cohort(rng)
    target = Target("y", 0, y[:n], np.ones(len(x), dtype=bool), np.ones(n, dtype=bool))
    auto = cross_fit(find_imputer("auto"), x[:, :n], roles, (~plain).astype(int), [target], np.arange(n), 10, 0, None)
    predictions = [
        LinearRegression().fit(x[plain, :n].T, y[:n]).predict(x[plain, n:].T),
        auto.predict(x[:, n:])[0],
        LinearRegression().fit(x[:, :n].T, y[:n]).predict(x[:, n:].T),
    ]
    if generator.outcome == "binary":
        predictions.append(LogisticRegression().fit(x[:, :n].T, y[:n]).predict_proba(x[:, n:].T)[:, 1])
    return np.mean((np.array(predictions) - y[n:]) ** 2, axis=1)


def relative_efficiency(number, cohorts):
    """Return a generator, and the RE of `auto` against the better plain regression."""
    rng = np.random.default_rng(number)
    generator = Generator.draw(rng)
    supervised, auto, *plain = np.mean([squared_errors(generator, rng) for _ in range(cohorts)], axis=0)
    floor = IRREDUCIBLE * supervised
    return {**vars(generator), "re": np.sqrt((min(plain) + floor) / (auto + floor))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generators", type=int, default=300)
    parser.add_argument("--first", type=int, default=20_000, help="the seed of the first generator")
    parser.add_argument("--cohorts", type=int, default=6, help="for each generator")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    numbers = range(arguments.first, arguments.first + arguments.generators)
    with one_blas_thread():
        found = pd.DataFrame([relative_efficiency(number, arguments.cohorts) for number in numbers], index=numbers)
    print(found.nsmallest(15, "re").round(2).to_string(), end="\n\n")
    kinds = {**dict(list(found.groupby("surrogates")["re"])), "all": found["re"]}
    rows = [
        [kind, len(re), f"{re.median():.2f}", f"{re.min():.2f}", (re < CLEAR_LOSS).sum(), (re > 1 / CLEAR_LOSS).sum()]
        for kind, re in kinds.items()
    ]
    headers = ["Surrogates", "Generators", "Median RE", "Lowest", "Clear losses", "Clear wins"]
    record("imputer_search", headers, rows)


if __name__ == "__main__":
    main()
