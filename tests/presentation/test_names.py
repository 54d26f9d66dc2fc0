"""Readers see the columns' labels, and no term as the fit spells it."""

import html
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ssdtr
from ssdtr.cli import main
from ssdtr.display.names import Names
from ssdtr.record.wording import outcome_name
from ssdtr.results.fit import record_of

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")
LABELS = {"age_y": "Age (years)", "site_no": "Hospital", "t_fu": "Follow-up (days)", "ev_rel": "relapse", "rx": "Drug"}


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 700
    data = pd.DataFrame({"age_y": rng.normal(60, 10, size), "site_no": rng.integers(1, 4, size), "unused": 1})
    data["rx"], time = rng.integers(2, size=size), rng.exponential(900, size)
    data["t_fu"], data["ev_rel"] = np.minimum(time, 1000), (time < 1000) * 1.0
    data["t_code"], data["ev_code"] = data.t_fu * rng.uniform(0.8, 1.2, size), data.ev_rel
    data.loc[250:, ["t_fu", "ev_rel"]] = np.nan
    return data


def fitted(data, labels, left="Surv(t_fu, ev_rel)", **stage):
    stage = ssdtr.Stage(f"{left} ~ ns(age_y, 2) + C(site_no) + I(age_y >= 65) * rx", "rx ~ age_y", horizon=730, **stage)
    return ssdtr.QLearning([stage], data, "Surv(t_code, ev_code)", labels=labels).fit(imputer="spline")


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("C(site_no, Treatment(2))[T.3]:age_y", "Hospital: 3 × Age (years)"),
        ("pmin(t_fu, 1825.0):srv.s", "Follow-up (days) up to 1825 × srv.s"),
        ("I(age_y >= 65 & dx %in% c('a', 'b'))[T.True]", "Age (years) ≥ 65 and dx is a or b"),
        ("cut(age_y, 3)[T.(40, 50]]:dx[T.it's a:b]", "group of Age (years): (40, 50] × dx: it's a:b"),
        ("ns(age_y, df=3)[0] at stage 2", "curve in Age (years), part 1 at stage 2"),
        ("I(age_y ** 2):`my dose`", "Age (years)² × my dose"),
        ("is.na(rx)", "Drug is blank"),
        ("not a term $", "not a term $"),
    ],
)
def test_terms_in_words(term, words):
    assert Names(LABELS).term(term) == words


def test_labels_reach_all_that_a_clinician_reads_and_are_saved(data, tmp_path):
    fit = fitted(data, {**LABELS, "unused": "Secret"})
    assert "C(site_no)[T.2]" in fit.stage(1).params and ("age_y", "mean (SD)") in fit.table_one().table.index
    assert fit.plot_effect("age_y").get_xlabel() == "Age (years)"
    tree = fit.tree(1, ["age_y"])
    ssdtr.write_report(fit, tmp_path / "r.html", tree=tree)
    page = html.unescape(
        re.sub(r"<style>.*</style>|<[^>]*>", " ", (tmp_path / "r.html").read_text("utf-8"), flags=re.S)
    )
    assert not re.findall(r"\S*(?:age_y|site_no|t_fu|ev_rel|\brx\b|\b(?:C|I|ns|pmin|Surv)\(|\[T\.)\S*", page)
    assert re.search(r"mean time free of relapse \(up to 730 days\) is \d+ days", page)
    for result in (fit, tree):
        result.save(tmp_path / "saved.json")
        loaded = ssdtr.load(tmp_path / "saved.json")
        assert "Drug = " in str(loaded.describe() if result is fit else loaded)
        assert "Secret" not in (tmp_path / "saved.json").read_text()


def test_an_event_is_named_only_if_it_is_known(data):
    unknown = fitted(data, {"ev_rel": "Status at last visit"}, measure="survival")
    assert outcome_name(record_of(unknown)) == "probability of being free of the event at time 730"
    named = fitted(data.rename(columns={"t_fu": "os_days", "ev_rel": "died"}), None, "Surv(os_days, died == 1)")
    assert outcome_name(record_of(named)) == "mean time free of death (up to 730 days)"


def test_labels_are_checked_and_kept_apart(data):
    with pytest.raises(ssdtr.InputError, match="Did you mean 'age_y'"):
        fitted(data, {"age": "Age"})
    with pytest.raises(ssdtr.InputError, match="must be a dict of names"):
        fitted(data, ["Age"])
    text = str(fitted(data.rename(columns={"age_y": "AGE_Y"}), {"age_y": "Code", "site_no": "Code"}).table_one())
    assert "Code (age_y), mean" in text and "Code (site_no)\n  1 " in text


def test_a_files_variable_labels_serve_where_the_user_gives_none(data, tmp_path, capsys):
    in_file = {"age_y": "Age at entry", "rx": "Study drug", "site_no": "Which hospital treated you? " * 3}
    pyreadstat.write_sav(data, tmp_path / "cohort.sav", column_labels=in_file)
    stage = '[[stages]]\nq = "t_fu ~ (age_y + site_no) * rx"\npropensity = "rx ~ 1"\n'
    (tmp_path / "a.toml").write_text(f'data = "cohort.sav"\n{stage}[labels]\nrx = "Drug"\n')
    assert main(["fit", str(tmp_path / "a.toml")]) == 0
    rule = capsys.readouterr().out.partition("Q-learning results")[0]
    assert all(words in rule for words in ("Choice of Drug", "× Age at entry", "× site_no"))
