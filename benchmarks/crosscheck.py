"""Write the tables of docs/ssoprl.md from SSOPRL's recorded outputs. It needs no R."""

from studies import SMALL
from tables import DOCS, publish, record

import ssdtr
from ssdtr.r.ssoprl.departures import DEPARTURES

RECORDED = DOCS.parent / "r_compat" / "recorded"


def replayed(name):
    setting = ssdtr.datasets.setting(name.removesuffix("_forest"))
    return ssdtr.r.replay(setting.model(setting.simulate(*SMALL, seed=0)), RECORDED / f"{name}.json").table


def overview(name, table):
    exact = table.drop("Semi-supervised, end to end", level="part")
    own_imputers = table.loc["Semi-supervised, end to end"]
    counts = [(table["verdict"] == verdict).sum() for verdict in ("agrees", "known difference", "disagrees")]
    left = (exact["reproduced"] - exact["theirs"]).abs().max()
    used = (own_imputers["reproduced"] - own_imputers["theirs"]).abs() / own_imputers["tolerance"]
    return [f"`{name}`", *counts, f"{left:.0e}", f"{own_imputers['difference'].abs().max():.3f}", f"{used.max():.0%}"]


def main():
    tables = {path.stem: replayed(path.stem) for path in sorted(RECORDED.glob("*.json"))}
    headers = ["Recording", "Agree", "Known", "Disagree", "Unexplained", "End to end: largest gap", "Of the tolerance"]
    publish("ssoprl.md", "overview", headers, [overview(name, table) for name, table in tables.items()])
    publish("ssoprl.md", "departures", ["No.", "In SSOPRL"], enumerate(DEPARTURES.values(), 1))
    rows = []
    for (part, quantity), row in tables["continuous"].iterrows():
        numbers = [str(at) for at, text in enumerate(DEPARTURES.values(), 1) if text in row["reason"]]
        verdict = f"known: {', '.join(numbers)}" if numbers else row["verdict"]
        rows.append([part, quantity, f"{row['ours']:.6f}", f"{row['theirs']:.6f}", f"{row['difference']:.0e}", verdict])
    record("crosscheck", ["Part", "Quantity", "Ours", "Theirs", "Difference", "Verdict"], rows, 2)


if __name__ == "__main__":
    main()
