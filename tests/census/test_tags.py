"""The quick ways with text and keys, against plain Python."""

import numpy as np
import pandas as pd
import pytest

from bayesdemog.census import read_census
from bayesdemog.census.rows.keys import have_one_form, number_tags
from bayesdemog.tables import delimited
from bayesdemog.tables.files import read_table
from bayesdemog.tables.values import BLANK, PADDING, rank, stable_order

ALPHABETS = ["01", "0123456789", "0aA", "0 1a-", "ab\0", "\x01~\x7f", "eéÉß樹🌱1", "AB0"]
seeds = pytest.mark.parametrize("seed", range(4))


def columns(seed):
    """Lists of words with repeats, of lengths on both sides of each limit."""
    rng = np.random.default_rng(seed)
    for letters in ALPHABETS:
        for shortest, longest in (0, 0), (0, 3), (1, 2), (3, 3), (1, 18), (17, 19), (30, 34):
            words = [
                "".join(letters[at] for at in rng.integers(len(letters), size=length))
                for length in rng.integers(shortest, longest + 1, rng.choice([2, 5, 60]))
            ]
            yield [words[at] for at in rng.integers(len(words), size=2 * len(words))]


def places(values, key=None):
    ordered = sorted({value for value in values if value is not None}, key=key)
    return [-1 if value is None else ordered.index(value) for value in values]


@pytest.mark.parametrize("size", [0, 1, 255, 256])
@pytest.mark.parametrize("bits", [1, 9, 30, 54, 55, 56, 63])
def test_keys_are_ordered_and_ranked(size, bits):
    rng = np.random.default_rng(bits)
    keys = rng.choice(rng.integers(2**bits, size=50), size)
    assert stable_order(keys).tolist() == sorted(range(size), key=keys.__getitem__)
    assert rank(keys).tolist() == places(keys.tolist())


@seeds
def test_tags_are_numbered_with_numbers_first_and_shortest_first(seed):
    def natural(tag):
        return (len(tag) if tag.isdigit() else np.inf), tag

    for words in columns(seed):
        words = [*words, *[None] * (seed % 2), *words[:1]]
        pieces = pd.concat([pd.Series(part, dtype="str") for part in (words[:2], words[2:])])
        assert number_tags(pieces).tolist() == places(words, natural)


@seeds
def test_tags_said_to_have_one_form_do(seed):
    plain = [set(w) for w in columns(seed) if have_one_form(pd.Series(w, dtype="str"))]
    assert len(plain) > 5
    for words in plain:
        assert len({word.lower().replace(" ", "").lstrip("0") for word in words}) == len(words)


@pytest.mark.parametrize("usual", ["17", "T7", "7b", "plant-a", "ab"])
def test_one_padded_or_blank_tag_is_found_among_clean_ones(usual):
    padded = [form for space in PADDING for form in (space + usual, usual + space)]
    for odd in [*padded, *BLANK, *(word.upper() for word in BLANK)]:
        table = read_table(pd.DataFrame({"tag": [usual, odd]}), text=["tag"])
        assert table.frame["tag"].fillna("").tolist() == [usual, usual * (odd in padded)]


@pytest.mark.parametrize("pair", [("7", "007"), ("a1", "A1"), ("a 1", "a1"), ("é", "É")])
def test_a_tag_typed_two_ways_is_two_individuals_and_a_warning(pair):
    rows = pd.DataFrame({"tag": [*pair, "9", "9"], "year": [1, 2, 1, 2], "size": [1, 2, 3, 4]})
    with pytest.warns(match="differ only in form"):
        census = read_census(rows, id="tag", time="year")
    survived = census.transitions.set_index("tag")["survived"]
    assert survived.to_dict() == {pair[0]: False, "9": True}


@seeds
def test_every_kind_of_line_end_is_one_line_end(seed):
    rng = np.random.default_rng(seed)
    ends = rng.choice(["\r\n", "\r", "\n", "\r\r\n"], 40)
    assert delimited.to_utf8("a".join(["", *ends]).encode(), "", None)[0] == b"a\n" * 40
