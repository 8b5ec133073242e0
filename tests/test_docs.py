"""Runs every example in the README and the manual, each page in order in an empty folder."""

import re
import shlex

import pytest

import lmm_jax as lmm
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return [
        (language, name, body)
        for language, name, body in BLOCK.findall(text(page))
        if language == "python" or name or (language == "sh" and commands(body))
    ]


def commands(body):
    lines = (shlex.split(line, comments=True) for line in body.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["lmm-jax"]]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"lmm": lmm}
    for language, name, body in examples(page):
        if language == "python":
            exec(compile(body, page.name, "exec"), namespace)
        elif name:
            (tmp_path / name).write_text(body, encoding="utf-8")
        else:
            for arguments in commands(body):
                done = cli(*arguments)
                assert done.code == 0, f"{arguments}: {done.err}"


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", text(page))):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    assert all(f"docs/{page.name}" in text(PAGES[0]) for page in PAGES[1:])


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", text(ROOT / "docs" / "api.md")))
    names = {*lmm.__all__, *lmm.correlation.__all__, *lmm.volatility.__all__, *lmm.plots.__all__}
    assert not names - listed
