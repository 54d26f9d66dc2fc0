"""Markdown tables for the manual."""


def print_table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), end="\n\n", flush=True)
