"""What `--no-skips` allows, in a clone with ../shared beside it and in one without."""

import shutil
import subprocess
import sys

import pytest

from tests.shared_files import ROOT

TESTS = {
    "test_data.py": "from tests.shared_files import shared\ndef test_log(): shared('flights/absent.ulg')",
    "test_program.py": "def test_tool(need): need('no-such-program')",
    "test_module.py": "import pytest\npytest.importorskip('no_such_module')",
}


@pytest.mark.parametrize("beside", [False, True])
def test_only_a_clone_with_no_shared_folder_may_skip_and_only_for_that(tmp_path, beside):
    tests = tmp_path / "clone/tests"
    for name in ("__init__.py", "conftest.py", "servers.py", "shared_files.py", "fixtures/reference.json"):
        (tests / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "tests" / name, tests / name)
    for name, text in TESTS.items():
        (tests / name).write_text(text)
    if beside:
        (tmp_path / "shared").mkdir()
    flags = ["--no-skips", "--no-fold-skipped", "-ra", "--continue-on-collection-errors"]
    command = [sys.executable, "-m", "pytest", "tests", *flags]
    summary = subprocess.run(command, cwd=tests.parent, capture_output=True, text=True).stdout
    assert f"{'FAILED' if beside else 'SKIPPED'} tests/test_data.py::test_log" in summary
    assert "FAILED tests/test_program.py::test_tool" in summary
    assert "ERROR tests/test_module.py" in summary
