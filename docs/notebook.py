"""Write the tutorial as a notebook. Run it after a change to tutorial.md."""

import json
import re
from pathlib import Path

PAGE = Path(__file__).with_name("tutorial.md")


def cell(kind, text):
    results = {"execution_count": None, "outputs": []} if kind == "code" else {}
    return {"cell_type": kind, "metadata": {}, "source": text.splitlines(keepends=True), **results}


def cells(page):
    """Yield the prose, and the code cut after each line whose value the page shows."""
    for position, part in enumerate(re.split(r"^```(?:python)?\n", page, flags=re.MULTILINE)):
        if position % 2:
            pieces = re.findall(r".*?(?:  # [^\n]*\n|\Z)", part, re.DOTALL)
            yield from (cell("code", piece.strip()) for piece in pieces if piece.strip())
        elif prose := re.sub(r"^(!\[|This page is also).*$", "", part, flags=re.MULTILINE).strip():
            yield cell("markdown", prose)


def notebook():
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    content = {
        "cells": list(cells(PAGE.read_text(encoding="utf-8"))),
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 4,
    }
    return json.dumps(content, indent=1) + "\n"


if __name__ == "__main__":
    PAGE.with_suffix(".ipynb").write_text(notebook(), encoding="utf-8")
