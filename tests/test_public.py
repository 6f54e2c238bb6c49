"""What released programs rely on: names, signatures and flags; and the examples in the docs."""

import dataclasses
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from psotrain._cli import app

ROOT = Path(__file__).parent.parent
RECORD = ROOT / "tests" / "stored" / "interface.json"
MODULES = ["psotrain", *(f"psotrain.{m}" for m in ("control", "estimators", "functions", "plots"))]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def public_things():
    for module in map(importlib.import_module, MODULES):
        yield from ((f"{module.__name__}.{n}", getattr(module, n)) for n in module.__all__)


def own_members(kind):
    bases = [base for base in kind.__mro__ if base.__module__.startswith("psotrain")]
    members = {name: member for base in reversed(bases) for name, member in vars(base).items()}
    # scikit-learn writes the set_*_request methods.
    names = [name for name in members if not name.startswith("_") and "_request" not in name]
    return {name: getattr(kind, name) for name in names}


def parameters(function):
    """A positional parameter is recorded with its place, which callers rely on."""
    return [
        ("" if p.kind is p.KEYWORD_ONLY else f"{place}: ")
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def interface():
    found = {}
    for name, thing in public_things():
        if dataclasses.is_dataclass(thing):
            found[name] = [each.name for each in dataclasses.fields(thing) if each.name[0] != "_"]
        else:
            found[name] = parameters(thing) if callable(thing) else sorted(thing)
        for member, value in own_members(thing).items() if inspect.isclass(thing) else ():
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    for name, command in typer.main.get_command(app).commands.items():
        found[f"psotrain {name}"] = [
            flag for option in command.params for flag in (*option.opts, *option.secondary_opts)
        ]
    return found


def test_the_public_interface_is_the_recorded_one():
    """To record an addition, run this file as a script. Nothing may ever leave the record."""
    assert interface() == json.loads(RECORD.read_text())


def test_no_other_module_looks_public():
    names = {path.stem for path in (ROOT / "psotrain").iterdir() if path.name != "py.typed"}
    assert {f"psotrain.{name}" for name in names if name[0] != "_"} == set(MODULES[1:])


def test_each_public_name_has_a_docstring_with_an_example():
    for name, thing in public_things():
        if callable(thing):
            assert ">>>" in thing.__doc__, name
        if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
            assert all(member.__doc__ for member in own_members(thing).values()), name


def test_importing_and_training_load_no_extra():
    code = """if True:
        import sys, torch, psotrain
        from psotrain import *
        from psotrain import control, functions, plots
        PSOTrainer(torch.nn.Linear(1, 1), torch.nn.MSELoss()).fit([[1.0]], [[2.0]], iterations=2)
        print(*sys.modules)"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "psotrain._run.loop" in loaded
    assert not loaded & {"gymnasium", "matplotlib", "openpyxl", "pyarrow", "ray", "sklearn"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_of_each_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_experiments_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for name in re.findall(r"\./run experiment ([a-z]\w+)", text):
        assert any((ROOT / "experiments").glob(f"*/{name}.py")), name


if __name__ == "__main__":
    RECORD.write_text(json.dumps(interface(), indent=1) + "\n")
