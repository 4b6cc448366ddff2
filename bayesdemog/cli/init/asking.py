"""A model file in the making: what the values settle, and the questions about the rest."""

import re
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bayesdemog.cli.model_file.document import UNKNOWN
from bayesdemog.cli.model_file.wording import assignment
from bayesdemog.core.blocks import WIDTH, bullet
from bayesdemog.core.errors import InputError

type Values = dict[str, Any]
_MOST_CHOICES = 9
_TABLES = {  # Any other key belongs to the table that names the file.
    "[life_cycle]": ("stages", "stage_column", "unordered", "unseen_stage", "step", "reproduction"),
    "[[life_cycle.reproduction]]": ("count", "when", "parents", "timing", "into"),
    "[fit]": ("seed", "detection", "random", "by"),
    "[viability]": ("years", "threshold"),
}


class Choice(NamedTuple):
    """An answer in a biologist's words, with what it implies; and the keys that it sets."""

    words: str
    values: Values


@dataclass
class Question:
    """With ``number``, the answer is a number, from which it makes the keys."""

    text: str
    choices: Sequence[Choice]
    number: Callable[[float], Values] | None = None

    def meaning(self, answer: str) -> Values | None:
        """The keys that an answer sets, or None if it is no answer to this question."""
        if self.number is None:
            return {str(at): c.values for at, c in enumerate(self.choices, 1)}.get(answer)
        try:  # In 1,000 the comma could be either mark.
            number = float(re.sub(r"(?<=^0),|,(?!\d{3}$)", ".", answer))
        except ValueError:
            return None
        return self.number(number) if 0 < number < 1e15 else None


@dataclass
class Draft:
    """The keys of a model file, with the reason for each or the question that it waits for.

    Attributes
    ----------
    answers
        Those still to be used, in order. After them the user is asked, if ``interactive``.
    source
        The header of the table that names the file.
    values
        An open question's likeliest answer is among them, so that the later ones can be put.
    open
        The unanswered questions, by the key that will be `UNKNOWN`.
    hints
        Keys that may help, each with its use and an example.
    """

    answers: list[str] = field(default_factory=list)
    interactive: bool = False
    source: str = "[census]"
    values: Values = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    open: dict[str, Question] = field(default_factory=dict)
    hints: dict[str, tuple[str, Any]] = field(default_factory=dict)

    def settle(self, reason: str, **values: Any) -> None:
        """Take what the values prove."""
        self.values |= values
        self.reasons[next(iter(values), "")] = reason
        print(bullet(_printable(reason)))

    def choose(self, key: str, text: str, choices: Sequence[Choice], *, proven: bool) -> Values:
        """Take the first choice if it is ``proven``, and otherwise ask."""
        if not proven:
            return self.ask(key, Question(text, choices[:_MOST_CHOICES]))
        self.settle(choices[0].words, **choices[0].values)
        return choices[0].values

    def ask(self, key: str, question: Question) -> Values:
        """Put a question. Unanswered, it stays open, and its first choice stands in."""
        print("", bullet(_printable(question.text), "?"), sep="\n")
        for at, choice in enumerate(() if question.number else question.choices, 1):
            print(textwrap.indent(bullet(_printable(choice.words), str(at)), "  "))
        if (values := self._answer(question)) is None:
            self.open[key], values = question, question.choices[0].values
        else:
            self.reasons[key] = f"Your answer to: {question.text}"
        self.values |= values
        return values

    def _answer(self, question: Question) -> Values | None:
        last = len(question.choices)
        wanted = "a number such as 0.5 or 1000" if question.number else f"a number from 1 to {last}"
        while self.answers or self.interactive:
            if scripted := bool(self.answers):
                print(f"  > {(answer := self.answers.pop(0).strip())}")
            else:
                print(f"  Type {wanted}, or just Enter if you do not know: ", end="", flush=True)
                self.interactive = bool(answer := sys.stdin.readline())  # until the input ends
            if not answer.strip():
                break
            if (values := question.meaning(answer.strip())) is not None:
                return values
            if scripted:
                raise InputError(f'--answers has "{answer}", where {wanted} is needed.')
            print("  That is not one of those.")
        return None

    def text(self) -> str:
        """The model file's tables."""
        tables: dict[str, list[str]] = {self.source: []} | {header: [] for header in _TABLES}
        for key in dict.fromkeys([*self.values, *self.open, *self.hints]):
            tables[self._table_of(key)] += self._lines(key)
        return "\n".join("\n".join([name, *lines, ""]) for name, lines in tables.items() if lines)

    def _table_of(self, key: str) -> str:
        others = _TABLES if self.source == "[census]" else ["[viability]"]
        return next((header for header in others if key in _TABLES[header]), self.source)

    def _lines(self, key: str) -> Iterator[str]:
        if question := self.open.get(key):
            yield from comment(question.text)
            for words, values in question.choices:
                yield from comment(f"- {words}")
                for name, value in values.items():
                    home = self._table_of(name)
                    place = f"  # under {home}" * (home != self._table_of(key))
                    yield f"#     {assignment(name, value)}{place}"
                yield from [f"#     (delete the line of {key})"] * (key not in values)
            yield assignment(key, UNKNOWN)
        elif asked := [k for k, waiting in self.open.items() if key in waiting.choices[0].values]:
            if all(key in choice.values for choice in self.open[asked[0]].choices):
                yield from (f"# It goes with the choice of {asked[0]}.", assignment(key, UNKNOWN))
        elif key in self.values:
            yield from (*comment(self.reasons.get(key, "")), assignment(key, self.values[key]))
        else:
            yield from (*comment(self.hints[key][0]), f"# {assignment(key, self.hints[key][1])}")


def comment(text: str) -> list[str]:
    """The lines of a TOML comment."""
    return textwrap.wrap(_printable(text), WIDTH, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def ask_step(draft: Draft, key: str, between: str) -> None:
    """Ask how long a step is, for a file that gives no years."""
    steps = {"A year": 1, "Six months": 0.5, "Three months": 0.25, "A month": 1 / 12}
    steps |= {"A week": 7 / 365.25, "Two years": 2, "Five years": 5}
    choices = [Choice(f"{words}.", {key: round(step, 5)}) for words, step in steps.items()]
    draft.ask(key, Question(f"The file gives no years. How long is it between {between}?", choices))


def ask_timing(draft: Draft, timing: str | None) -> None:
    """Nothing in the data can tell whether the census is before or after breeding."""
    words = {
        "pre-breeding": "Before breeding: the young are first counted up to a step after birth.",
        "post-breeding": "After breeding: the young are counted as newborns, with their parents.",
    }
    choices = [Choice(words[when], {"timing": when}) for when in words if timing in (when, None)]
    draft.choose("timing", "When is the census?", choices, proven=bool(timing))
