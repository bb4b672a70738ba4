"""navwatch installed outside the checkout: by the Dockerfile's steps, from an sdist, a wheel and a git URL."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from tests import streams
from tests.servers import Client, Service, wait_for
from tests.shared_files import ROOT
from tests.test_api import FAULTY, timeless

ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA", "VIRTUAL"))}
ENVIRONMENT["PATH"] = os.pathsep.join([os.path.dirname(os.path.realpath(sys.executable)), os.environ["PATH"]])
DOCKERFILE = (ROOT / "Dockerfile").read_text()
IMAGE = ENVIRONMENT | dict(re.findall(r"(NUMBA_\w+)=(\w+)", DOCKERFILE))
PACKAGES = ("navwatch", "navwatch_protocol")
pytestmark = pytest.mark.timeout(900)  # An install and a compile, on a machine that may be loaded.
RAMP = streams.epochs(1700, drift=streams.ramp(1200))


def run(*command, cwd, code=0, env=ENVIRONMENT):
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == code, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """What the Dockerfile copies."""
    folder = tmp_path_factory.mktemp("source")
    for names in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE):
        for name in names.split():
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def prefix(source, tmp_path_factory):
    """The Dockerfile's install. It is the only one that fetches every dependency and compiles the kernels."""
    folder = tmp_path_factory.mktemp("image") / "opt"
    copy = shutil.copytree(source, folder.with_name("src"))
    for step in re.findall(r"^RUN (.*)", DOCKERFILE.split("\nFROM")[0], re.MULTILINE):
        step = step.replace("/opt/navwatch", str(folder)).replace("python ", "python3 ")
        run("sh", "-c", step.replace("pip install", "pip install --no-compile"), cwd=copy, env=IMAGE)
    shutil.rmtree(copy)
    return folder


def packaged(root):
    """The files of both packages, below a site-packages folder or in a wheel."""
    top = zipfile.Path(root) if root.is_file() else root

    def walk(folder, name):
        for path in folder.iterdir():
            if path.is_file():
                yield f"{name}/{path.name}", path.read_bytes()
            elif path.name != "__pycache__":
                yield from walk(path, f"{name}/{path.name}")

    return {name: data for each in top.iterdir() if each.name in PACKAGES for name, data in walk(each, each.name)}


def test_the_dockerfiles_steps_give_a_service_that_compiles_nothing_on_a_read_only_root(
    need, prefix, port, client, tmp_path
):
    unprivileged = [need("setpriv"), "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    command = [*unprivileged, prefix / "bin/navwatch"]
    env = IMAGE | {"HOME": str(prefix), "NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    run("chmod", "-R", "a-w", prefix, cwd=tmp_path)
    try:
        recording = streams.write_recording(tmp_path / "run", RAMP)
        assert "gyro1 drift" in run(*command, "replay", recording, cwd=tmp_path, code=1, env=env)
        with Service(tmp_path / "service", port, command=command, popen={"env": env}) as service:
            client.send("n", streams.MODEL, RAMP)
            assert client.alarm(subject="gyro1")["active"]
    finally:
        run("chmod", "-R", "u+w", prefix, cwd=tmp_path)
    # `overlaps` would work out threshold tables, but those come from the install too.
    loaded = re.findall(r"data loaded from .*(advance|fit_all|nesting|overlaps|assess)", service.log())
    assert sorted(loaded) == ["advance", "assess", "fit_all", "nesting"]


FROM_PYTHON = """
import json, sys, navwatch
assert navwatch.__file__.startswith(sys.prefix)
model, *epochs = (json.loads(line)["payload"] for line in open("run"))
monitor, result = navwatch.Monitor(model, node="n"), navwatch.replay("run")
events = [event for epoch in epochs for event in monitor.update(**epoch)]
print(json.dumps([[each.model_dump() for each in found] for found in (events, result.alarms, result.incidents)]))
"""


def test_once_installed_python_the_command_and_the_service_agree(prefix, port, tmp_path):
    streams.write_recording(tmp_path / "run", FAULTY, streams.BOAT)
    command = prefix / "bin/navwatch"
    events, alarms, incidents = json.loads(run(prefix / "bin/python", "-c", FROM_PYTHON, cwd=tmp_path, env=IMAGE))
    printed = json.loads(run(command, "replay", "run", "--json", cwd=tmp_path, code=1, env=IMAGE))
    assert [event for event in events if "node" in event] == alarms == printed["alarms"] != []
    assert [event for event in events if "vehicle" in event] == incidents == printed["incidents"] != []
    with (
        Client(port, "navwatch/+/alarm/+", "navwatch/+/incident") as client,
        Service(tmp_path / "service", port, command=[command], popen={"env": IMAGE}),
    ):
        client.send("n", streams.BOAT, FAULTY)
        wait_for(lambda: len(client.events()) >= len(events), what=client.events)
    assert list(map(timeless, client.events())) == list(map(timeless, events))


def test_an_sdist_its_wheel_and_a_git_url_give_the_same_whole_package(need, source, prefix, tmp_path):
    git, copy = [need("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"], tmp_path / "copy"
    shutil.copytree(source, copy)
    for arguments in (["init"], ["add", "."], ["commit", "-m", "test"]):
        run(*git, *arguments, cwd=copy)
    run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=copy)  # It makes the wheel from the sdist.
    run(prefix / "bin/pip", "install", "--no-deps", "--target", "git", f"git+file://localhost{copy}", cwd=tmp_path)
    whole = packaged(source / "service") | packaged(source / "protocol")
    assert {"navwatch/cli/commands/run.py", "navwatch_protocol/publisher.py"} <= whole.keys()
    assert packaged(next(tmp_path.glob("*.whl"))) == packaged(tmp_path / "git") == whole
    assert packaged(next(prefix.glob("lib/*/site-packages"))) == whole


def test_the_demo_needs_only_its_extra_and_the_publishers_package_does_it_no_harm(source, prefix, tmp_path):
    pip, navwatch = prefix / "bin/pip", prefix / "bin/navwatch"
    assert "pip install '.[demo]'" in run(navwatch, "demo", cwd=tmp_path, code=2, env=IMAGE)
    before = packaged(site := next(prefix.glob("lib/*/site-packages")))
    extra = tomllib.loads((source / "pyproject.toml").read_text())["project"]["optional-dependencies"]["demo"]
    run(pip, "install", "--no-compile", *extra, source / "protocol", cwd=tmp_path)
    run(pip, "check", cwd=tmp_path)
    assert packaged(site) == before
    assert "Both faults were caught" in run(navwatch, "demo", "--port", 0, "--http-port", 0, cwd=tmp_path, env=IMAGE)


def oldest_python():
    """3.10 if this machine has it. Otherwise this one stands in, and ruff holds the package to 3.10's syntax."""
    found = [*Path.home().glob(".pyenv/versions/3.10.*/bin/python"), *Path("/usr/bin").glob("python3.10")]
    return found[0] if found else sys.executable


def test_the_publisher_installs_alone_and_its_readme_works(source, port, tmp_path):
    python = tmp_path / "venv/bin/python"
    run(oldest_python(), "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", source / "protocol", cwd=tmp_path)
    installed = {path.name for path in tmp_path.glob("venv/lib/*/site-packages/*")}
    assert installed & {"navwatch", "navwatch_protocol", "numba", "scipy"} == {"navwatch_protocol"}
    (example,) = re.findall(r"```python\n(.*?)```", (source / "protocol/README.md").read_text(), re.DOTALL)
    with Client(port, "navwatch/boat/+") as client:
        run(python, "-c", example.replace("1883", str(port)), cwd=tmp_path)
        (epoch,) = wait_for(lambda: client.payloads("navwatch/boat/epoch"))
    assert json.loads(epoch)["innovations"] == {"compass": {"d": [0.01], "S": [[1e-4]]}}


def test_both_packages_have_one_version_and_ask_for_the_same_libraries():
    whole, alone = (tomllib.loads((top / "pyproject.toml").read_text())["project"] for top in (ROOT, ROOT / "protocol"))
    assert alone["version"] == whole["version"]
    assert [each for each in alone["dependencies"] if each not in whole["dependencies"]] == ["numpy>=1.21.5"]
