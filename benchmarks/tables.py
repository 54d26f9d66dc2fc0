"""Put measured tables into the manual or into data/measured/, so that no figure is copied by hand."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"
MEASURED = DOCS.parent / "data" / "measured"


def publish(page, name, headers, rows):
    """Print a Markdown table, and write it under the page's `<!-- table: name -->` line."""
    lines = [headers, ["---"] * len(headers), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(table, flush=True)
    marker, path = f"<!-- table: {name} -->\n", DOCS / page
    # Without a blank line after the table, the next paragraph would be read as a row.
    pattern = re.escape(marker) + r"\n*(\|.*\n)*\n*"
    text, found = re.subn(pattern, lambda _: f"{marker}\n{table}\n", path.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{page} needs one {marker.strip()}")
    path.write_text(text.rstrip("\n") + "\n", "utf-8")


def measured(name):
    return pd.read_csv(MEASURED / f"{name}.csv", dtype=str, keep_default_na=False)


def record(name, headers, rows, keys=1):
    """Write rows to a file of data/measured/. They replace those with the same first `keys` cells, and no others."""
    path = MEASURED / f"{name}.csv"
    lines = [*(measured(name).to_numpy().tolist() if path.exists() else ()), *rows]
    plain = ([str(cell).replace("`", "") for cell in line] for line in lines)
    by_key = {tuple(line[:keys]): line for line in plain}
    table = pd.DataFrame(by_key.values(), columns=[header.replace("`", "") for header in headers])
    print(table.to_string(index=False), end="\n\n", flush=True)
    table.to_csv(path, index=False, lineterminator="\n")
