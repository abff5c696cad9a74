import json
import warnings

from tests.references.released import FOLDER
from tests.references.released.interface import describe_interface
from tests.references.released.results import CASES, run_case


def write(name, entries):
    """Write one entry to a line, so that a diff shows which one changed."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


warnings.simplefilter("ignore")
write("interface", describe_interface())
for model, cases in CASES.items():
    write(model, {k: v for case in cases for k, v in run_case(model, case).items()})
