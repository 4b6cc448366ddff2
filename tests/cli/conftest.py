import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from bayesdemog.cli import main
from bayesdemog.cli.init.asking import Draft

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def examples(tmp_path):
    """A copy of the examples, in a folder that is not the current one."""
    kept = shutil.ignore_patterns("*.ipynb", "__pycache__")
    return shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=kept)


@pytest.fixture
def run(capsys):
    def command(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, words=" ".join(out.split()))

    return command


@pytest.fixture
def edited(examples):
    """An example's model file with some of its text replaced, and some added."""

    def edit(changes=(), more="", name="orchid"):
        text = (examples / f"{name}.toml").read_text(encoding="utf-8")
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new, 1)
        path = examples / "edited.toml"
        path.write_text(text + more, encoding="utf-8")
        return path

    return edit


@pytest.fixture
def answered(monkeypatch, run):
    """Run `init`, and answer each question by a number or by a few words of the choice."""

    def init(file, out, choices, *flags):
        left = list(choices)

        def answer(_, question):
            assert left, f"There is no answer to {question}"
            words = left.pop(0)
            found = [choice.values for choice in question.choices if words in choice.words]
            assert found or question.number, f"{words} is not among {question}"
            return question.meaning(words) if question.number else found[0]

        with monkeypatch.context() as patch:
            patch.setattr(Draft, "_answer", answer)
            result = run("init", file, "--out", out, "--force", *flags)
        assert not left and len(choices) <= 6
        return result.out + result.err

    return init
