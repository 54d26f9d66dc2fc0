"""How often a sound analysis gets any warning, from its model, its fit or its rule's value.

Run as ``python -m benchmarks.false_warnings [replications] [folder of further real studies]``. Each analysis
counts alike in the one figure. Nobody knows the truth of a real study, so there every warning counts as false.
"""

import re
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ssdtr
from benchmarks import confounded_cohorts, event_cohorts, reviewed_cohorts, untidy_cohorts
from benchmarks.tables import record
from ssdtr import Stage

sys.path.append(str(Path(__file__).parent))
from real_data import Study, studies

# These are sound under dWOLS alone, and one is sound under nothing.
NEEDS_DWOLS, UNSOUND = ("wrong_main_effects", "omitted_confounder", "omitted_first_effect"), ("drift",)
# These are counts, and true wherever they are said.
TRUE = re.compile("too few events|clusters have labelled patients")
ALSO_TRUE = {"misscaled_review": "The weights were scaled", "nothing_to_tailor": "is noise"}


def built_in(name, estimator, seed):
    setting = ssdtr.datasets.setting(name, estimator=estimator)
    return setting.model(setting.simulate(*((135, 1272), (400, 3600))[seed % 2], seed))


def untidy(design, seed):
    return design.model(design.draw(*design.sizes, seed))


def with_reviewed_columns(draw, seed):
    rng = np.random.default_rng(seed)
    return draw(rng, 3000).model(300, rng, stratified=seed % 2)


def with_confounders(draw, seed):
    rng = np.random.default_rng(seed)
    study = draw(rng)
    return ssdtr.DWOLS(study.stages, study.reviewed(300, rng), study.imputation)


def with_events(study, seed):
    return study.model(study.cohort(np.random.default_rng(seed)))


def further_real_studies(folder):
    """Read a trial of four drugs for HIV, and a study of heart catheterisation with 46 confounders."""
    hiv, rhc = (pd.read_csv(folder / f"{name}.csv") for name in ("actg175", "rhc"))
    terms = " + ".join(rhc.columns[4:].drop(["cat1", "cat2", "ortho", "trauma", "malighx"]))
    drugs = Stage("cd420 ~ age + cd40 * C(arms)", "arms ~ 1", probability=0.25)
    catheter = Stage(f"death30 ~ {terms} + swang1", f"swang1 ~ {terms}")
    return {
        "ACTG 175": Study(hiv, [drugs], ["cd420"], "cd820 + cens", 400),
        "RHC": Study(rhc, [catheter], ["death30"], "died_in_hospital + stay", 400, estimator=ssdtr.DWOLS),
    }


def analyses(folder=None):
    """Return, by kind and name, a function from a seed to a model."""
    models = {}
    for name in (name for name in ssdtr.datasets.SETTINGS if name not in UNSOUND):
        models["built-in", name] = partial(built_in, name, ssdtr.DWOLS if name in NEEDS_DWOLS else None)
    for name in ("continuous", "three_arms", "ibd", "wrong_propensities", "hospitals"):
        models["built-in", f"{name}, dWOLS"] = partial(built_in, name, ssdtr.DWOLS)
    for name, design in untidy_cohorts.DESIGNS.items():
        if "wrong" not in name:
            models["untidy", name] = partial(untidy, design)
    for name in ("confounder", "treatment", "membership", "grade", "two_stages"):
        models["reviewed columns", name] = partial(with_reviewed_columns, getattr(reviewed_cohorts, name))
    for name in ("flags", "prescribers", "curved", "small"):
        models["confounders", name] = partial(with_confounders, getattr(confounded_cohorts, name))
    models |= {("events", name): partial(with_events, study) for name, study in event_cohorts.SOUND.items()}
    real = {name: make() for name, make in studies(folder).items()} | (further_real_studies(folder) if folder else {})
    return models | {("real", name): study.model for name, study in real.items()}


def false_warnings(name, model, seed):
    """Return the kinds of false warning that one analysis gets; None if it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssdtr.SsdtrWarning)
        try:
            model(seed).fit().value()
        except ssdtr.SsdtrError:
            return None
    messages = [str(warning.message) for warning in caught if issubclass(warning.category, ssdtr.SsdtrWarning)]
    messages = [
        text for text in messages if not TRUE.search(text) and not (name in ALSO_TRUE and ALSO_TRUE[name] in text)
    ]
    return {re.sub(r"\d[\d.,]*", "N", text)[:70] for text in messages}


def main(replications=40, folder=None):
    """Go round all the analyses once for each seed, and record the counts so far after every round."""
    models = analyses(folder and Path(folder))
    drawn = {f"{kind}: {name}": [] for kind, name in models}
    for seed in range(int(replications)):
        for ((_, name), model), fits in zip(models.items(), drawn.values(), strict=True):
            if (kinds := false_warnings(name, model, 2000 + seed)) is not None:
                fits.append(kinds)
        seen = {name: Counter(text for kinds in fits for text in kinds) for name, fits in drawn.items()}
        rows = [
            [name, len(fits), sum(map(bool, fits)), max(seen[name], key=seen[name].get, default="")]
            for name, fits in drawn.items()
        ]
        table = pd.DataFrame(rows, columns=["analysis", "fits", "warned", "commonest warning"])
        record("false_warnings", list(table), rows)
        counts = table.groupby(table["analysis"].str.split(":").str[0])[["fits", "warned"]].sum()
        counts.loc["all"] = counts.sum()
        print(counts.assign(share=counts["warned"] / counts["fits"]).round(3), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
