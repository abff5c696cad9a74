"""The interface and the deterministic results of version 0.1.0 (commit ae4c6e7).

With that version installed, ``python -m tests.references.released`` rewrites the JSON files here.
A stored number changes only where a later version corrects or tightens it, and the commit that
changes it says why.
"""

import json
from pathlib import Path

FOLDER = Path(__file__).parent


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
