"""Other people's logs and reference runs. They sit in a folder beside the checkout and are not distributed."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
REFERENCE = json.loads((ROOT / "tests/fixtures/reference.json").read_text())
NOT_DISTRIBUTED = "is third-party or reference data that is not distributed with navwatch"


def shared(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} {NOT_DISTRIBUTED}")
    return path
