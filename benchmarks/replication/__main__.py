"""Print the replication tables, each with the paper's figures beside the package's."""

import sys
import warnings
from pathlib import Path

import pandas as pd

import ivsensitivity as ivs
from benchmarks._harness import markdown, parse, settings
from benchmarks.replication import SOURCES


class NotSuppliedError(Exception):
    """A data file is not in the folder."""


def describe(name):
    study, source, columns = SOURCES[name]
    return f"{name}: {study}.\n    From {source}\n    Columns: {columns}"


def data(name):
    if settings.data is None or not (settings.data / name).is_file():
        raise NotSuppliedError(describe(name))
    return pd.read_csv(settings.data / name)


def _options(parser):
    parser.add_argument("--data", type=Path, help="the folder of the files that do not ship")
    parser.add_argument("--sources", action="store_true", help="say where those files come from")


def main():
    modules = parse(__package__, _options)
    if settings.sources:
        print(*map(describe, SOURCES), sep="\n")
        return 0
    if settings.save:
        sys.exit("The replication tables are printed, not saved.")
    warnings.simplefilter("ignore", ivs.SensitivityWarning)
    missing = False
    for name, module in modules.items():
        rows, note = [], ""
        try:
            rows.extend(module.run(data))
        except NotSuppliedError as error:
            missing, note = True, f"\nThe rest needs a file in the --data folder.\n{error}\n"
        print(f"## {name}\n\n{markdown(rows)}{note}", flush=True)
    return int(missing and settings.data is not None)


if __name__ == "__main__":
    sys.exit(main())
