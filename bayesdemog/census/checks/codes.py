"""Checks of the words in a census: codes, tags and sites."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from bayesdemog.census.rows.keys import canonical, have_one_form, number_tags
from bayesdemog.census.rows.placing import BLANK_SITE, MOST_CODES
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.roles import is_flag, is_remark
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import listing
from bayesdemog.tables.values import (
    BLANK_AMONG_NUMBERS,
    ERROR,
    Integers,
    as_numbers,
    distinct,
    fold,
    is_text,
    is_typo,
    label,
    quoted,
    rank,
)

_NOT_ALIVE = re.compile(
    r"(?<!not )\b(dead|died|mort[oa]?|muert[oa])\b"
    r"|\b(missing|lost|unseen|absent|gone|unknown|not[ _](found|seen))\b"
    rf"|^(\?|nf|(?i:{ERROR}))$"  # A spreadsheet leaves its errors in a CSV file.
)
_RECRUIT = re.compile(r"\b(new|recruits?|seedlings?|sdlg|newborn|born)(?![a-z])")
_MARKS = re.compile(r"[\u0300-\u036f]|(?<!\d)[\W_]|[\W_](?!\d)")  # but 1-12 is not 11-2
_MOST_CATEGORIES = 30


def check_codes(records: CensusRows, living: Flags) -> None:
    """Find misspellings, stray text and words for death or absence in rows taken as alive."""
    request, fates = records.request, records.tested("dead", "unseen", "unknown")
    meant = request.words("dead", "unseen", "unknown")

    def suggests_death(word: str, in_fates: bool) -> bool:
        if not in_fates:
            return word in ("dead", "died")
        return bool(_NOT_ALIVE.search(word)) or any(is_typo(word, code) for code in meant)

    for name in records.frame.columns.difference(request.keys, sort=False):
        if not is_text(records.frame[name]):
            continue
        places, values = distinct(records.frame[name].where(living))
        words = values[np.isnan(as_numbers(values)[0])]
        if not len(words) or len(words) > MOST_CODES:
            continue
        counts, found = np.bincount(places[places >= 0]), []
        if name in fates or not (is_remark(name) and "dead" in request.conditions):
            odd = words[[suggests_death(fold(word), name in fates) for word in words]]
            options = "dead or unknown" if request.after else "dead, unseen or unknown"
            advice = f"If that means death or absence, add it to {options}."
            found.append(("taken-as-alive", "taken as alive despite", odd, advice))
            words = words.drop(odd.index)
        if not is_remark(name) and counts[words.index].sum() < counts.sum() / 2:
            odd = words[~words.map(fold).isin(BLANK_AMONG_NUMBERS)]
            if not is_flag(records.frame[name]):
                advice = "Write plain numbers."
                found.append(("stray-text", "text among the numbers of", odd, advice))
        elif not is_remark(name) and len(words) <= 100:
            typos = _typos(words.map(fold), counts)
            advice = f"Did you mean {quoted(words[list(typos.values())].unique())}?"
            found.append(("misspelt-code", "possible misspelling in", words[list(typos)], advice))
        for code, reason, odd, advice in found:
            rows = records.row[np.isin(places, odd.index)]
            detail = f"It has {quoted(odd)}. {advice}"
            serious = code == "taken-as-alive"
            records.ledger.fault(code, f'{reason} column "{name}"', rows, detail, serious=serious)


def _typos(words: pd.Series, counts: Integers) -> dict[int, int]:
    """For each rare word that is one typing error from a commoner one, that one."""
    return {
        rare: usual
        for rare, word in words.items()
        for usual, other in words.items()
        if 2 * counts[rare] <= counts[usual] and is_typo(word, other)
    }


def check_tags(records: CensusRows) -> None:
    """Find tags such as 007 and 7, or a1 and A1, that may be one individual typed two ways."""
    request = records.request
    if not request.time or all(have_one_form(records.frame[name]) for name in request.ids):
        return
    new = np.diff(records.individual, prepend=-2) != 0
    first = np.flatnonzero(new & (records.individual >= 0))
    alike = records.site[first]
    for name in request.ids:
        places = number_tags(canonical(records.frame[name].take(first)))
        alike = rank(alike * (len(first) + 1) + places + 1)
    if not (twin := np.bincount(alike)[alike] > 1).any():
        return
    family = np.full(records.individual.max() + 2, -1)
    family[records.individual[first[twin]]] = alike[twin]
    rows = pd.DataFrame({"family": family[records.individual], "census": records.census})
    rows = rows[rows["family"] >= 0]
    # Tags that are recorded at one census belong to different individuals.
    at = rows.index[~rows["family"].isin(rows["family"][rows.duplicated()])].to_numpy()
    names = [records.name(record) for record in np.intersect1d(at, first)[:6]]
    detail = f"{listing(names)} were taken as different individuals. If not, write them alike."
    records.warn("similar-tags", "tags that differ only in form", at, detail)


def check_sites(records: CensusRows) -> None:
    """Find sites that may be mistyped: tiny beside the rest, or rare and nearly another's name."""
    if len(records.sites) < 2:
        return
    _check_site_forms(records)
    rows, names = np.bincount(records.site, minlength=len(records.sites)), records.sites.map(fold)
    once = (records.tally(records.cell) > 0).sum(axis=1) == 1
    # Names such as "plot a" and "plot b" differ on purpose.
    meant = {
        rare: usual
        for rare, usual in (_typos(names, rows) if len(names) <= 100 else {}).items()
        if 0 < 5 * rows[rare] <= rows[usual] and names[rare][:-1] != names[usual][:-1]
    }
    misspelt, tiny = np.isin(np.arange(len(rows)), list(meant)), (rows <= 3) & once
    if records.request.after:  # One row can be a whole site here, so it must stand out.
        tiny &= min(rows[~tiny & ~misspelt & (rows > 0)], default=0) >= 10
    else:
        tiny &= len(records.censuses) > 1
    odd = (misspelt | tiny) & (names != BLANK_SITE).to_numpy()
    detail = f"If {quoted(records.sites[odd])} is mistyped, it makes a site that does not exist."
    if meant:
        detail += f" Did you mean {quoted(records.sites[list(meant.values())].unique())}?"
    detail += " Correct it in the file, or with codes."
    records.warn("tiny-site", "a site with hardly any rows", odd[records.site], detail)


def _check_site_forms(records: CensusRows) -> None:
    """Find sites whose names differ only in accents or punctuation, and that never meet."""
    names = [unicodedata.normalize("NFKD", name).casefold() for name in records.sites]
    family = pd.factorize(pd.Series([_MARKS.sub("", name) for name in names]))[0]
    if not (twins := np.bincount(family)[family] > 1).any():
        return
    visits = pd.DataFrame({"site": records.site, "census": records.census}).drop_duplicates()
    visits["site"] = family[visits["site"]]
    twins &= ~np.isin(family, visits["site"][visits.duplicated()])
    detail = f"{quoted(records.sites[twins])} were taken as different sites. If not, use codes."
    records.warn("similar-sites", "sites that differ only in form", twins[records.site], detail)


def _groupings(records: CensusRows) -> list[tuple[Integers, str, pd.Series]]:
    """Each record's census and site, with the word and labels that name them."""
    times = pd.Series(records.censuses)
    return [(records.census, "in", times), (records.site, "at", records.sites)]


def check_changed_codes(records: CensusRows, picked: Mapping[str, Flags], rest: Flags) -> None:
    """Find a code that takes the place of one that a condition tests for, at some time or site.

    ``picked`` has the records that meet each condition, and ``rest`` those taken as alive.
    """
    for (what, meets), (group, word, labels) in product(picked.items(), _groupings(records)):
        met = np.bincount(group[meets], minlength=len(labels))
        # In a long table, no condition need be met at the first census.
        unmet = met[int(group is records.census and not records.request.after) :] == 0
        for name in records.tested(what) if met.any() and unmet.any() else ():
            places, values = distinct(records.frame[name])
            others = np.where(rest & ~meets, places, -1)
            if len(values) > _MOST_CATEGORIES:
                continue
            # Only a code that no picked row has can be another word for them.
            codes = np.setdiff1d(_substitutes(group, met, others), places[meets])
            rows = np.isin(others, codes)
            # A site's first census has no deaths, and may well have codes of its own.
            if not records.request.after:
                first = np.diff(records.individual, prepend=-2) != 0
                rows &= first & (records.census > 0) if what == "recruits" else ~first
            if rows.sum() >= 3 and rows.sum() > np.isin(others, codes).sum() / 2:
                where = listing(map(label, labels[np.unique(group[rows])]))
                detail = (
                    f"{quoted(values[codes])} occurs only {word} {where}, where no row meets the "
                    f"condition for {what}. If it means the same, add it to {what}."
                )
                reason = f'a code that changes in column "{name}"'
                records.warn("changed-code", reason, rows, detail)


def _substitutes(group: Integers, met: Integers, codes: Integers) -> Integers:
    """The codes that are found only in groups where a condition is never ``met``, as often."""
    sizes, kinds = np.bincount(group, minlength=len(met)), int(codes.max()) + 2
    table = np.bincount((codes + 1) * len(met) + group, minlength=kinds * len(met))
    table = table.reshape(kinds, -1)[1:]
    exposed, elsewhere = (table > 0) @ sizes, sizes[met > 0].sum()
    share, usual = table.sum(axis=1) / np.maximum(exposed, 1), met.sum() / elsewhere
    # Each must be missed where the other is: 5 expected rows are all absent by chance in under 1%.
    missed = (share * elsewhere >= 5) & (usual * exposed >= 3) & (share < 5 * usual)
    return np.flatnonzero(missed & (table @ met == 0))


def check_newcomers(records: CensusRows, newcomers: Flags, recruits: Flags) -> None:
    """Find first sightings that are not recruits, though their code or their like suggests so."""
    others, faults = newcomers & ~recruits, records.ledger.faults
    if not (recruits.any() and others.any()) or any(f.code == "changed-code" for f in faults):
        return
    for name in records.tested("recruits"):
        column = records.frame[name]
        words = [word for word in column[others].dropna().unique() if _RECRUIT.search(fold(word))]
        rows = column.isin(words).to_numpy()
        # A word that recruits have too, such as a stage, is not what picks them.
        if words and others[rows].mean() > 0.6 and not recruits[rows].any():
            detail = f"They are first sightings with {quoted(words)}."
            reason = f'not taken as recruits despite column "{name}"'
            remedy = "If newborn, add that to recruits."
            records.warn("unpicked-recruits", reason, rows & others, f"{detail} {remedy}")
            return
    for group, word, labels in _groupings(records):
        new = np.bincount(group[newcomers], minlength=len(labels))
        born = np.bincount(group[newcomers & recruits], minlength=len(labels))
        if group is records.census and records.request.seasons:
            # In a season that never has births, first sightings are of those that were missed.
            season = (labels % 1).round(3).to_numpy()
            new = new * np.isin(season, season[born > 0])
        if (none := (born == 0) & (new >= 5)).any() and born.sum() > 0.85 * new[~none].sum() > 8:
            detail = (
                f"Elsewhere nearly every first sighting is a recruit, but {word} "
                f"{listing(map(label, labels[none]))} none is. If they were newborn, mark them "
                "so, or λ is too low."
            )
            reason = "newcomers that are not recruits"
            records.warn("unmarked-recruits", reason, others & none[group], detail)
            return


def check_final_codes(records: CensusRows, unmeasured: Flags, rest: Flags) -> None:
    """Find a code of fates that is taken as life, yet has no measurement and no later record."""
    last = np.diff(records.individual, append=-2) != 0
    followed = records.census < records.census.max()
    if not (suspect := unmeasured & last & followed).any() or unmeasured.sum() > rest.sum() / 2:
        return
    for name in records.tested("dead"):
        column = records.frame[name]
        counts = column[suspect].value_counts()
        for code in counts.index[counts >= 4][:5]:
            rows = (column == code).to_numpy() & rest
            if suspect[rows & followed].mean() >= 0.95 and not _NOT_ALIVE.search(fold(code)):
                detail = (
                    f"Those with {quoted([code])} are not measured, and are never seen again. If "
                    "that means death or absence, add it to dead, unseen or unknown."
                )
                reason = f'taken as alive despite column "{name}"'
                records.warn("taken-as-alive", reason, rows, detail)
