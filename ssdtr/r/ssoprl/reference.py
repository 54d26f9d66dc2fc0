"""SSOPRL's side: finding the user's copy, running it, and keeping what it gave."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssdtr.errors import DependencyError, EstimationError, FileError
from ssdtr.imputation.training import INTERACTION
from ssdtr.output import write_whole
from ssdtr.parallel import progress
from ssdtr.r.ssoprl.imputations import INVERSE, Imputed
from ssdtr.r.ssoprl.problem import FOLDS, Arrays, Problem
from ssdtr.r.ssoprl.session import RError, Script

COMMIT = "31bdd5a1fca72414266c7b3dcccd8ee798e5cc24"
_DIGEST = "0fb59b05d9714e3eaddf61be8f7682db703299f41a8e296211a8bbe280a6aa19"
_CLONE = "Get one with  git clone https://github.com/asonabend/SSOPRL"
_FORMAT = "ssdtr cross-check, version 1"

LEARNERS = {"spline": "BE", "forest": "RF"}

# By "supervised", "semi_supervised" and "propensities"; then by quantity.
Run = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Outputs:
    """What SSOPRL gave on one problem. `commit` is None for a version that ssdtr does not know."""

    commit: str | None
    versions: dict[str, str]
    fingerprint: list[float]
    same_imputations: Run
    imputer: str
    by_seed: list[dict[str, list[float]]]

    def write(self, path: str | os.PathLike[str]) -> None:
        write_whole(path, json.dumps({"format": _FORMAT, **asdict(self)}, indent=1) + "\n")

    @classmethod
    def read(cls, path: str | os.PathLike[str], problem: Problem) -> Outputs:
        try:
            saved = json.loads(Path(path).read_text(encoding="utf-8"))
            if saved.pop("format") != _FORMAT:
                raise ValueError("it has another format")
            outputs, here = cls(**saved), problem.fingerprint()
            same = len(outputs.fingerprint) == len(here) and np.allclose(
                outputs.fingerprint, here, rtol=1e-10, atol=1e-9
            )
            if same and not outputs._is_whole(problem):
                raise ValueError("some outputs are missing")
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise FileError(f"{path} cannot be read as the outputs that Crosscheck.save writes: {error}") from None
        if not same:
            raise FileError(f"{path} was recorded on another model or other data. Run ssdtr.r.crosscheck on these.")
        return outputs

    def _is_whole(self, problem: Problem) -> bool:
        def shapes(lists: dict[str, list[float]]) -> dict[str, tuple[int, ...]]:
            return {name: np.array(values, dtype=float).shape for name, values in lists.items()}

        same, terms, patients = self.same_imputations, (len(problem.terms),), (problem.labeled.size,)
        fits = [same["supervised"], same["semi_supervised"], *self.by_seed]
        return (
            all(shapes(fit) == {"params": terms, "bse": terms, "value": (1,), "value_se": (1,)} for fit in fits)
            and shapes(same["propensities"]) == {"pi1": patients, "pi2": patients}
            and "R" in self.versions
        )


class Reference:
    """A copy of SSOPRL, with R started and all that it needs at hand."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        folder = os.environ.get("SSOPRL_DIR") if folder is None else folder
        if not folder:
            raise FileError(
                f"The cross-check runs your own copy of SSOPRL. {_CLONE}  and give its folder as the reference, "
                "or in the environment variable SSOPRL_DIR."
            )
        self.file = Path(folder).expanduser().resolve() / "utils.R"
        try:
            source = self.file.read_bytes()
        except OSError as error:
            raise FileError(f"{folder} is no copy of SSOPRL (utils.R: {error.strerror}). {_CLONE}") from None
        self.commit = COMMIT if hashlib.sha256(source.replace(b"\r", b"")).hexdigest() == _DIGEST else None
        self.driver = Script(Path(__file__).with_name("ssoprl.R"))
        if missing := self.driver.call("missing_packages"):
            quoted, debian = ", ".join(f'"{p}"' for p in missing), " ".join(f"r-cran-{p.lower()}" for p in missing)
            raise DependencyError(
                f"SSOPRL needs R packages that are missing. In R, run  install.packages(c({quoted}))  "
                f"or on Debian  apt install {debian}"
            )

    def outputs(self, problem: Problem, imputed: Imputed, imputer: str, seeds: int) -> Outputs:
        """Run once with the given imputations, and once for each seed with SSOPRL's own."""
        given = np.hstack([imputed.labeled, imputed.unlabeled])
        treated = np.concatenate([problem.labeled.stages[1].treated, problem.unlabeled.stages[1].treated])
        given[INVERSE] = np.abs(1 - treated - 1 / given[INVERSE])
        same = self._run(problem, "RF", problem.fold, 0, given.T)
        runs = [self.replicate(problem, imputer, seed) for seed in progress(range(seeds), "Running SSOPRL")]
        versions = {name: version for name, (version,) in self.driver.call("versions").items()}
        by_seed = [run["semi_supervised"] for run in runs]
        return Outputs(self.commit, versions, problem.fingerprint().tolist(), same, imputer, by_seed)

    def replicate(self, problem: Problem, imputer: str, seed: int) -> Run:
        """Run both fits, their standard errors and both values, with SSOPRL's own imputers."""
        fold = np.random.default_rng(seed).permutation(np.arange(problem.labeled.size) % FOLDS)
        return self._run(problem, LEARNERS[imputer], fold, seed, None)

    def _run(self, problem: Problem, learner: str, fold: np.ndarray, seed: int, given: np.ndarray | None) -> Run:
        labeled = {"Ys": problem.labeled.outcomes.T, **_matrices(problem.labeled)}
        sent = {"labelled": labeled, "unlabelled": _matrices(problem.unlabeled), "names": _names(problem)}
        try:
            answer = self.driver.call("run", str(self.file), sent, learner, fold, seed, given)
        except RError as error:
            advice = (
                "Rescale covariates that are very large, and merge levels that few labelled patients have."
                if given is not None
                else "That was with its own imputers: try the other imputer, or seeds=0 to do without them."
            )
            known = "" if self.commit else f" Its utils.R is not that of commit {COMMIT[:7]}: check that one out."
            raise EstimationError(f'SSOPRL stopped with "{error}".{known or " " + advice}') from None
        return {part: {name: values.tolist() for name, values in numbers.items()} for part, numbers in answer.items()}


def _matrices(arrays: Arrays) -> dict[str, np.ndarray]:
    matrices = {}
    for number, stage in enumerate(arrays.stages, 1):
        matrices[f"H{number}0"] = stage.main[:, number - 1 :]
        matrices[f"H{number}1"] = stage.tailoring
        matrices[f"H{number}1.A{number}"] = stage.treated[:, None] * stage.tailoring
        matrices[f"H{number}check"] = stage.assignment
    return {**matrices, "Uvec": arrays.features}


def _names(problem: Problem) -> dict[str, Any]:
    """Name the columns by their role, since SSOPRL matches on parts of names. The user's names never reach R."""
    names = {"Ys": ["Y1", "Y2"]}
    for number, stage in enumerate(problem.labeled.stages, 1):
        main, tailoring = range(1, stage.main.shape[1] - number + 1), range(1, stage.tailoring.shape[1])
        names[f"H{number}0"] = ["(Intercept)", *(f"main{number}_{at}" for at in main)]
        names[f"H{number}1"] = ["(Intercept)", *(f"by{number}_{at}" for at in tailoring)]
        names[f"H{number}1.A{number}"] = [f"A{number}", *(f"A{number}_by{at}" for at in tailoring)]
        names[f"H{number}check"] = [f"history{at}" for at in range(stage.assignment.shape[1])]
    return {**names, "Uvec": [f"{'x' if role == INTERACTION else 'u'}{at}" for at, role in enumerate(problem.roles)]}
