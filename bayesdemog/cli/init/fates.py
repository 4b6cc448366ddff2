"""Which rows are deaths, absences and newborns. A code's name suggests it, and its rows test it."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.rows.roles import SIZE, named
from bayesdemog.cli.init.asking import Choice, Draft
from bayesdemog.cli.init.rows import MOST_CODES, Rows, in_condition, share
from bayesdemog.cli.model_file.wording import assignment
from bayesdemog.core.arguments import several
from bayesdemog.core.arrays import Flags
from bayesdemog.tables.expressions import Condition, select
from bayesdemog.tables.values import as_numbers, as_text, fold

_WORDS = {
    "dead": r"(found )?(dead|died|death|deceased|not ?alive|mort[oe]?|morta|muert[oa]|tot)\b.*",
    "unseen": r"missing|absent|unseen|not[ _](found|seen)",
    "unknown": r"unknown|not[ _](checked|visited)|tag[ _](lost|gone)|(lost|no)[ _]tag",
    "recruits": r"new|newborn|(new[ _])?(recruit|seedling|sdlg)s?\d?",
}
_NO, _YES = "0|false|no|n|f", "[123]|true|yes|y|t"  # Some grade how sure a yes is.
# Names of yes-or-no columns, what they mark, and the answer that does so.
_FLAGS = (
    ("surv|survival|survived|survives|survnext|alive", "dead", _NO),
    ("dead|died|death", "dead", _YES),
    ("missing|dormant|absent|unseen", "unseen", _YES),
    ("knowfate|knownfate|fateknown", "unknown", _NO),
    ("newborn|recruit|recruited|seedling|sdlg|new|newplant", "recruits", _YES),
)


def meanings(column: str, codes: Collection[str]) -> dict[str, str]:
    """What each of a column's codes would mean by its name alone, or ""."""
    patterns = list(_WORDS.items())
    if all(re.fullmatch(f"{_NO}|{_YES}", fold(code)) for code in codes):
        patterns += [(key, answer) for name, key, answer in _FLAGS if named([column], [name])]
    return {c: next((k for k, p in patterns if re.fullmatch(p, fold(c))), "") for c in codes}


def coded(rows: Rows, among: Flags, **evidence: Any) -> pd.DataFrame:
    """For each code of each column, its ``n`` rows ``among`` some and their mean ``evidence``.

    The codes of one column that are named for the same ``meaning`` count as one.
    """
    table, found = pd.DataFrame(evidence, dtype=float)[among], []
    for column in rows.columns:
        if rows.frame[column].nunique() <= (
            MOST_CODES if rows.is_numeric(column) else 5 * MOST_CODES
        ):
            words = rows.words(column)[among]
            meant = meanings(column, words.dropna().unique())
            kinds = words.map({word: meaning or f"={word}" for word, meaning in meant.items()})
            for kind, part in table.groupby(kinds):
                codes = sorted(words[part.index].unique())
                codes = [
                    int(code) if re.fullmatch(r"0|-?[1-9]\d*", code) else code for code in codes
                ]
                row = {"column": column, "codes": codes, "meaning": kind, "n": len(part)}
                found.append(row | part.mean().to_dict())
    columns = ["column", "codes", "meaning", "n", *evidence]
    return pd.DataFrame(found, columns=columns).sort_values("n", ascending=False, kind="stable")


def _condition(column: str, codes: list[Any]) -> dict[str, Any]:
    return {column: codes if len(codes) > 1 else codes[0]}


def meeting(rows: Rows, condition: Condition) -> Flags:
    return select(condition, rows.frame, what="The answer")


def _said(condition: Condition) -> str:
    if isinstance(condition, str):
        return f"Rows where {condition}"
    each = (assignment(*entry) for entry in condition.items())
    return f"Rows with {' and '.join(each)}"


def ask_repeats(draft: Draft, rows: Rows) -> Rows:
    """Where many have two rows at one census, a code may mark those of another kind."""
    if rows.repeated <= len(rows.frame) / 20:
        return rows
    options = []
    for code in coded(rows, np.ones(len(rows.frame), bool), twice=rows.twice).itertuples():
        if 0.9 * rows.repeated <= code.twice * code.n <= 1.1 * rows.repeated:
            rest = ~meeting(rows, condition := _condition(code.column, code.codes))
            left = replace(
                rows, frame=rows.frame[rest].reset_index(drop=True), times=rows.times[rest]
            )
            words = (
                f"{_said(condition)} are left out: then {(left.following >= 0).mean():.0%} of the "
                "rest are followed by a row at the next census."
            )
            test = f"not {_as_text(condition)}"
            options += [(Choice(words, {"where": test}), left)] * (left.repeated < code.n / 20)
    options.sort(key=lambda option: -(option[1].following >= 0).mean())
    choices = [choice for choice, _ in options]
    choices += [
        Choice(f"Only the {w} of them is used.", {"duplicates": w}) for w in ("first", "last")
    ]
    text = f"{rows.repeated:,} rows repeat an individual at one census. What is to be done?"
    chosen = draft.choose("where" if options else "duplicates", text, choices, proven=False)
    return next((left for choice, left in options if choice.values is chosen), rows)


def ask_deaths(draft: Draft, rows: Rows, state: str | None) -> Flags:
    """Settle or ask ``dead``, ``unseen`` and ``unknown``. Return the rows of the living."""
    everyone, end = np.ones(len(rows.frame), bool), rows.ends.get(state or "")
    sized = state is not None and rows.is_size(state)
    began = rows.has(state) if state else everyone
    for column in () if sized or end else rows.columns:  # A word for death may be carried forward.
        began = (
            began
            & ~as_text(rows.frame[column]).str.fullmatch(_WORDS["dead"], False, na=False).values
        )
    found = began & (state is not None)
    if state and end:  # A survivor ends in a state that can begin an interval.
        found = rows.has(end) if sized else rows.words(end).isin(rows.words(state).dropna()).values
    among, returns = began if end else everyone, rows.any_earlier(began, later=True)
    # Nobody returns after the last census, whatever its code.
    early = rows.times < np.nanmax(rows.times, initial=-np.inf)
    stays = as_text(rows.later(state)).eq(as_text(rows.frame[state])) if state else ~everyone
    told = {"returns": np.where(early, returns, np.nan), "stays": np.where(early, stays, np.nan)}
    codes = coded(rows, among, found=found, **told).fillna(0)
    if not (sized or end):  # A code among the stages is no sign of life, nor is one that lasts.
        codes.loc[codes["column"] == state, "found"] = 0
        codes.loc[(codes["column"] == state) & (codes["stays"] > 0.99), "returns"] = 0
    lost = began & ~found if end else early & (~returns | rows.any_earlier(began) & ~began)
    conditions, proven = _death_codes(codes, int(lost.sum()), measured=not end)
    if end and not proven:
        conditions += [{end: 0}] * bool((rows.numbers(end) == 0).any())
        conditions += [f"blank({in_condition(end)})"] * bool(rows.frame[end][began].isna().any())
    at_risk, choices, coming = int((began if end else began & early).sum()), [], []
    for condition in conditions:
        dead = meeting(rows, condition) & among
        back = dead & (rows.any_earlier(began & ~dead, later=True) if state else returns)
        deaths, risen = (len(np.unique(rows.individual[which])) for which in (dead, back))
        text = (
            f"{_said(condition)} are deaths: then {deaths / max(at_risk, deaths, 1):.0%} are found "
            f"dead in each interval, and {risen:,} are seen again after death."
        )
        choices.append(Choice(text, {"dead": condition}))
        # Nobody is dead when first met, so such a code tells of the coming year.
        unmet = share(~rows.any_earlier(began), dead)
        if state and not end and state not in condition and share(found, dead) > 0.4:
            text = f"{_said(condition)} are alive, and die before the next census"
            coming += [Choice(f"{text}: {unmet:.0%} are first sightings.", {})] * (unmet > 0.05)
    none = "Nobody dies." if end else "None: deaths show only as those never seen again."
    if conditions or end:
        choices = [*coming, *choices, Choice(none, {})]
        draft.choose("dead", "Which rows are deaths?", choices, proven=proven and not coming)
    _absences(draft, rows, codes, sized=sized and not end)
    if state and sized and not end and not rows.is_age(state):
        _ask_zeros(draft, rows, state, returns)
    return began if end else _living(draft, rows)


def _living(draft: Draft, rows: Rows) -> Flags:
    absent = [draft.values[key] for key in ("dead", "unseen", "unknown") if key in draft.values]
    return ~np.any([np.zeros(len(rows.frame), bool), *(meeting(rows, c) for c in absent)], axis=0)


def _ask_zeros(draft: Draft, rows: Rows, size: str, returns: Flags) -> None:
    """A size of 0 is often written for those that are not there."""
    zero = (rows.numbers(size) == 0) & _living(draft, rows)
    others = [c for c in named(rows.columns, SIZE) if c != size and rows.is_numeric(c)]
    if zero.mean() < 0.01 or any(share(rows.has(other), zero) > 0.5 for other in others):
        return
    earlier = [_as_text(draft.values["unseen"])] if "unseen" in draft.values else []
    absent = " or ".join([*earlier, f"{in_condition(size)} == 0"])
    words = (
        f"Not there: dead, dormant or not yet born. {share(returns, zero):.0%} have a size later."
    )
    choices = [Choice(words, {"unseen": absent}), Choice("Alive, but too small to measure.", {})]
    choices[1].values.update({"unseen": earlier[0]} if earlier else {})
    text = f'What does a "{size}" of 0 mean? {zero.sum():,} rows have it.'
    draft.choose("unseen", text, choices, proven=False)


def _as_text(condition: Condition) -> str:
    if isinstance(condition, str):
        return condition
    tests = (f"{in_condition(c)} in {[*several(codes)]!r}" for c, codes in condition.items())
    return " and ".join(tests)


def _death_codes(codes: pd.DataFrame, lost: int, *, measured: bool) -> tuple[list[Condition], bool]:
    """The codes that may be deaths, likeliest first, and whether the first is proven.

    The dead do not return. They have no state, unless a last one may have been ``measured``.
    """
    ends, named_so = codes["returns"] < 0.1, codes["meaning"] == "dead"
    final = ends & (codes["found"] < 0.4)
    worded = codes["codes"].map(lambda each: bool(re.match(_WORDS["dead"], fold(str(each[0])))))
    proof = named_so & (final | ends & worded.astype(bool))
    unnamed = final & codes["meaning"].str.startswith("=") & (codes["n"] >= 2)
    unnamed &= codes["column"].map(codes["column"].value_counts()) <= 10
    likely = unnamed & (codes["n"] >= max(3, lost / 20))
    likely |= (
        ends
        & codes["meaning"].str.startswith("=")
        & codes["n"].between(lost / 2, 2 * lost)
        & measured
    )
    tried = pd.concat([codes[proof], codes[likely], codes[named_so & ~proof]])
    conditions = _with_companions(tried, codes[unnamed | proof])
    return conditions, proof.any() and len(conditions) == len(tried)


def _with_companions(tried: pd.DataFrame, alike: pd.DataFrame) -> list[Condition]:
    """Each code's condition, after one for all that behave ``alike`` in the first one's column."""
    conditions: list[Condition] = list(map(_condition, tried["column"], tried["codes"]))
    for column in tried["column"][:1]:
        if len(together := alike["codes"][alike["column"] == column]) > 1:
            conditions.insert(0, _condition(column, together.sum()))
    return conditions


def _absences(draft: Draft, rows: Rows, codes: pd.DataFrame, *, sized: bool) -> None:
    """Codes under which nobody is measured show no life. Later rows tell what became of them."""
    dead = draft.values.get("dead")
    codes = codes[
        (codes["found"] < np.where(codes["meaning"] == "unknown", 0.3, 0.05))
        & (codes["meaning"] != "dead")
    ]
    codes = codes[(codes["n"] >= 3) | codes["column"].isin(dead if isinstance(dead, dict) else [])]
    if rows.ends:  # With no later census, an absence is an unknown fate.
        codes = codes.replace({"meaning": {"unseen": "unknown"}})
    elif sized and isinstance(dead, dict):  # Other codes of fates are absences, or else lost tags.
        ((column, deaths),) = dead.items()
        others = (codes["column"] == column) & codes["meaning"].str.startswith("=")
        others &= ~codes["codes"].str[0].isin(several(deaths))
        meaning = codes["meaning"].mask(others & rows.is_numeric(column), "unseen")
        codes = codes.assign(meaning=meaning.mask(others & (codes["returns"] < 0.1), "unknown"))
    for key in "unseen", "unknown":
        columns = codes[codes["meaning"] == key].groupby("column", sort=False)["codes"].sum()
        if len(columns):
            each = list(map(_condition, columns.index, columns))
            condition = each[0] if len(each) == 1 else " or ".join(map(_as_text, each))
            draft.settle(f"{_said(condition)} show neither life nor death.", **{key: condition})


def ask_recruits(draft: Draft, rows: Rows, state: str, living: Flags) -> None:
    """Recruits are seen for the first time, and are small or in the first stage."""
    end, seen = rows.ends.get(state), living & rows.frame[state].notna().to_numpy()
    arrives = ~seen & rows.has(end) if end else np.zeros(len(seen), bool)
    living = living & rows.frame[rows.columns].notna().any(axis=1).to_numpy()
    first = ~rows.any_earlier(seen if end else living) & (living | arrives)
    if rows.is_size(state):
        sizes = np.where(arrives, as_numbers(rows.later(state))[0], rows.numbers(state))
        large = np.where(np.isnan(sizes), np.nan, sizes > np.nanmedian(rows.numbers(state)[seen]))
        youngest, young = {}, "the smaller half"
    else:
        stages = rows.words(state).mask(arrives, rows.words(end or state))
        youngest = {state: draft.values["stages"][0]}
        large, young = (stages != youngest[state]).to_numpy(float), f'stage "{youngest[state]}"'
    later = ~(rows.times <= np.nanmin(rows.times[seen], initial=np.inf) - bool(end))
    codes = coded(rows, living | arrives, first=first, large=large, later=later).fillna(0)
    codes = codes[(codes["first"] > 0.5) & (codes["later"] > 0)]
    if not rows.ids:  # Without ids everyone seems new, so only names and arrivals tell.
        codes = codes[codes["meaning"] == "recruits"]
    named_so = codes[codes["meaning"] == "recruits"]
    small = (named_so["large"] < 0.25) | (named_so["column"] == state)
    proof = named_so[(named_so["first"] > 0.9) & small]
    likely = codes[(codes["first"] > 0.9) & (codes["large"] < 0.25) & (codes["n"] >= 5)]
    tried = pd.concat([proof, named_so, likely])
    tried = tried[~tried.index.duplicated()]
    conditions = _with_companions(tried, tried[tried["first"] > 0.9])
    proven = len(proof) > 0 and len(conditions) == len(tried)
    for code in tried.itertuples():  # A flag for recruits is often set on every first sighting.
        if youngest and code.column != state and code.large:
            flag = _condition(code.column, code.codes)
            conditions.insert(conditions.index(flag), flag | youngest)
    if (arrives & later).any():
        conditions += [f"blank({in_condition(state)}) and not blank({in_condition(end or '')})"]
    picks = [(_said(c), c, meeting(rows, c) & (living | arrives)) for c in conditions]
    picks += [("All that are found for the first time", "first_seen", first & later)] * (not end)
    choices = [
        Choice(
            f"{said} are newborns: {(which & later).sum():,} of them, of which "
            f"{np.nan_to_num(share(large == 0, which & ~np.isnan(large))):.0%} are in {young}, and "
            f"{share(~first, which):.0%} were seen before.",
            {"recruits": condition},
        )
        for said, condition, which in picks
        if (which & later).any()
    ]
    if choices:
        text = "Which are newborns, and not older individuals found late?"
        none = Choice("None: newborns were not recorded, or cannot be told apart.", {})
        draft.choose("recruits", text, [*choices, none], proven=proven)
