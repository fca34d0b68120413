"""The public names, their arguments and the commands' flags are promised: they may only grow."""

import inspect
import json
import re
from pathlib import Path

import pytest
import typer.main

import seasonal_jax as sj
from seasonal_jax.cli.app import app

PROMISED = json.loads(Path(__file__).with_name("interface.json").read_text(encoding="utf-8"))


def arguments(public):
    if inspect.isclass(public):
        if issubclass(public, Exception):
            return [base.__name__ for base in public.__bases__]
        if public is sj.Status:
            return [f"{status.name}={status.value}" for status in public]
        public = public.__init__
    parameters = inspect.signature(public).parameters.values()
    return [
        "keyword " * (p.kind == p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
        for p in parameters
        if p.name != "self"
    ]


def current():
    commands = typer.main.get_command(app).commands
    return {
        "python": {name: arguments(getattr(sj, name)) for name in sj.__all__},
        "commands": {
            name: [flag for option in command.params for flag in option.opts]
            for name, command in commands.items()
        },
    }


@pytest.mark.parametrize("part", ["python", "commands"])
def test_the_interface_is_the_promised_one(part):
    assert current()[part] == PROMISED[part]


def test_the_reference_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    assert set(sj.__all__) <= set(re.findall(r"`(\w+)", page))
