"""Every name that has been released still works. The list only ever grows."""

import inspect
import types
import typing

import click
from pydantic import BaseModel

import navwatch_protocol
from navwatch.cli import main
from navwatch_protocol import Alarm, Command, Epoch, Incident, Model, Publisher, Status, encode_batch, topic
from tests import streams
from tests.shared_files import ROOT

RELEASED = (ROOT / "tests/fixtures/released.txt").read_text().splitlines()


def released(*kinds):
    return {line for line in RELEASED if line.split()[0] in kinds}


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"argument {name} {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"argument {name} {parameter.name} at {position}"


def fields(path, annotation):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"value {path} {value}" for value in typing.get_args(annotation))
    elif isinstance(annotation, type) and not isinstance(annotation, types.GenericAlias):
        for name, field in annotation.model_fields.items() if issubclass(annotation, BaseModel) else ():
            yield f"field {path}.{name}"
            yield from fields(f"{path}.{name}", field.annotation)
    else:
        for part in typing.get_args(annotation):
            yield from fields(path, part)


def commands(path, command):
    yield f"command {path}"
    yield from (f"flag {path} {flag}" for parameter in command.params for flag in parameter.opts)
    context = click.Context(command)
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from commands(f"{path} {name}", command.get_command(context, name))


def test_the_python_interface():
    found = {f"export {name}" for name in navwatch_protocol.__all__ if hasattr(navwatch_protocol, name)}
    for function in (Publisher, Publisher.send, Publisher.close, encode_batch, topic):
        found |= set(arguments(function.__qualname__, function))
    assert released("export", "argument") - found == set()


def test_the_messages():
    messages = (Alarm, Command, Epoch, Incident, Model, Status)
    found = {line for message in messages for line in fields(message.__name__, message)}
    assert released("field", "value") - found == set()


def test_the_command_line():
    assert released("command", "flag") - set(commands("navwatch", main)) == set()


def test_the_metrics_of_a_running_service(service, client):
    client.send("n", streams.MODEL, streams.epochs(150))
    service.wait_for_epochs(150)
    found = {f"metric {s.name} {label}".strip() for s in service.samples() for label in ["", *s.labels]}
    assert released("metric") - found == set()


def test_no_kind_of_name_is_left_out():
    assert released("export", "argument", "field", "value", "command", "flag", "metric") == set(RELEASED)
