"""The service's log lines."""

import json
import logging

from navwatch.runtime import logs
from navwatch.settings import Log


def test_a_users_text_reaches_the_log_with_no_control_characters(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    for form in ("text", "json"):
        logs.configure(Log(format=form))
        logs.log(logging.WARNING, "incident", "a\x1b[2J\nb", vehicle="c\x9bd")
    text, as_json = capsys.readouterr().err.splitlines()
    assert text.endswith("WARNING a?[2J?b [event=incident vehicle=c?d]")
    assert (as_json.isprintable(), json.loads(as_json)["vehicle"]) == (True, "c\x9bd")
