"""Replaying other people's flight logs."""

from tests.shared_files import shared
from tests.streams import cli_json


def flight(name):
    return cli_json("replay", shared(f"flights/{name}"))


def checks(result, subject, test):
    return {t["node"]: t["checks"] for t in result["tests"] if (t["subject"], t["test"]) == (subject, test)}
