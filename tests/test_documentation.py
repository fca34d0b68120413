"""The README, the manual and the docstrings print what they show. `manual.py` has the rules."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from tests.manual import BLOCK, agrees, untruths

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SYMPTOMS = ROOT / "docs" / "troubleshooting.md"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each link within the project."""
    found = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrong = untruths(page.read_text(encoding="utf-8"))
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("R0 1.235", "R0   1.23456\n", True),
        ("R0 1.234", "R0 1.23456", False),
        ("r 1.235", "R0 1.23456", False),
        ("-0.5", "0.5", False),
        ("1", "1.2", False),
        ("[1. 2.50]", "[1.0 2.5]", True),
        ("4.88e+05", "487991.6", True),
        ("1.0e-09", "2e-09", False),
        ("1.5", "1.5 2.5", False),
        ("a 1.5 ... a 3.5", "a 1.5 a 2.5 a 3.5", True),
        ("a 1.5 ... a 4.5 ...", "a 1.5 a 2.5 a 3.5", False),
    ],
)
def test_output_is_compared_to_the_digits_shown(shown, printed, expected):
    assert agrees(shown, printed) is expected


@pytest.mark.parametrize(
    ("page", "right", "wrong"),
    [
        ("```python\nprint(2 / 3)  # {}\n```", "0.667", "0.666"),
        ("```python\nprint('1\\n2')\n# 1\n# {}\n```", "2", "3"),
        ("```python\nprint(1){}\n```", "  # 1", ""),
        ("```python\nx = 2 / 3  # {}\n```", "a share", "0.667"),
        (
            "Save `a.csv`:\n\n```csv\nday,cases\n1,17\n2,40\n```\n"
            "```console\n$ seasonal-jax cases a.csv\n... 1 17 ... 2 {} ...\n```",
            "40",
            "41",
        ),
    ],
)
def test_a_wrong_or_unchecked_number_is_caught(page, right, wrong, tmp_path, monkeypatch):
    for shown, count in [(right, 0), (wrong, 1)]:
        (tmp_path / str(count)).mkdir()
        monkeypatch.chdir(tmp_path / str(count))
        assert len(untruths(page.format(shown))) == count


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_contents_list_every_page():
    contents = ROOT / "docs" / "README.md"
    listed = {path for path, _ in links(contents)}
    assert {page.resolve() for page in PAGES[1:] if page != contents} <= listed


def test_quoted_messages_are_in_the_source():
    texts = [
        node.value
        for path in (ROOT / "seasonal_jax").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quotes = re.findall("“(.*?)”", prose(SYMPTOMS))
    assert quotes
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


@pytest.mark.parametrize("status", list(sj.Status)[1:], ids=lambda status: status.name)
def test_each_status_is_listed_with_its_own_words(status):
    row = re.search(rf"“(.*?)” \| `{status.name}` {status.value} \|", prose(SYMPTOMS))
    assert row and row[1] in status.message


@pytest.mark.slow
@pytest.mark.parametrize("name", sj.__all__)
def test_example_of_a_public_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(sj, name)
    assert ">>>" in inspect.getdoc(public)
    names = {"sj": sj, "jax": jax, "jnp": jnp, "np": np}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(public, name, globs=names):
        assert runner.run(example).failed == 0
