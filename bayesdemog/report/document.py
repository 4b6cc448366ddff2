"""The report: one HTML file that needs nothing else."""

from collections.abc import Iterable
from itertools import chain
from os import PathLike
from pathlib import Path

import pandas as pd

from bayesdemog.analysis.inputs import as_matrices
from bayesdemog.core.blocks import Block, Text, alarm, joined, quietly, render, unique
from bayesdemog.core.errors import InputError, Note, counted, failures
from bayesdemog.core.runtime import one_thread
from bayesdemog.core.writing import replacing
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import CountViability, Viability
from bayesdemog.pva.display import advice, red_list_blocks
from bayesdemog.report import decision, findings, inputs, sections, subjects
from bayesdemog.report.methods import extent, methods
from bayesdemog.simulation import predictive_check
from bayesdemog.tables.files import UNNAMED

Risk = Viability | CountViability | None


def write_report(
    subject: Posterior | Matrices,
    path: str | PathLike[str],
    risk: Risk,
    title: str | None,
    hindcast: pd.DataFrame | None,
) -> None:
    subjects.require(path, (str, PathLike), "the path of an HTML file")
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        why = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise InputError(f"The report cannot be written as {target}: {why}. Choose another path.")
    if risk is not None:
        subjects.require(risk, (Viability, CountViability), "viability= to be a viability result")
    if (
        isinstance(risk, Viability)
        and list(risk.settings["weights"]) != as_matrices(subject).stages
    ):
        raise InputError("viability has other stages than this fit. Give the result made from it.")
    with quietly(), one_thread():
        content = _page(subject, risk, title, hindcast).encode(errors="replace")
    try:
        with replacing(target) as partial:
            partial.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"The report cannot be written as {target}: {error.strerror}. Choose another path."
        ) from error


def _page(
    subject: Posterior | Matrices, risk: Risk, title: str | None, hindcast: pd.DataFrame | None
) -> str:
    """The decision first, then the model's record, and only then how it was made."""
    fit = subject if isinstance(subject, Posterior) else None
    simulated = risk if isinstance(risk, Viability) else None
    check = predictive_check(fit) if fit else pd.DataFrame()
    notes = unique([*subject.notes, *check.attrs.get("notes", ()), *(risk.notes if risk else ())])
    groups = subjects.groups_of(fit) if fit else {}
    # With a risk to show, the plot of growth would stand between the reader and the decision.
    growth = sections.growth(fit) if fit and not failures(fit.notes) else []
    body: dict[str, Iterable[Block]] = {
        "Risk and actions": decision.risk_and_actions(risk) if risk else (),
        "The model against its data": sections.replay(fit) if fit else (),
        "Forecasts of its own past": () if hindcast is None else decision.past(hindcast),
        "What was taken as exact": inputs.taken_as_exact(subject, simulated),
        "Red List criteria": red_list_blocks(simulated) if simulated else (),
        "What matters most": chain(growth if risk else (), sections.what_matters(groups)),
        "Warnings": sections.warnings(notes),
        "Data": sections.data(fit) if fit else (),
        "Models and weights": sections.models(fit, groups) if fit else (),
        "Detection and counts": sections.detection(fit, check) if fit else (),
        "Differences": sections.differences(fit) if fit else (),
        "Matrices": sections.matrices(fit, groups) if fit else sections.given(as_matrices(subject)),
        "Diagnostics": sections.diagnostics(fit, check) if fit else (),
        "Repeating this": inputs.repetition(subject, simulated) if simulated else (),
        "Methods": methods(subject, risk),
    }
    if failures(subject.notes):
        body = {name: body[name] for name in ("Warnings", "Data", "Methods")}
    source = fit.census.source if fit and fit.census else "given rates"
    named = source != UNNAMED
    return render(
        "report.html",
        "bayesdemog.report",
        title="Population report" + f" from {source}" * named if title is None else str(title),
        subtitle=f"From {f'{source}: ' * (named and title is not None)}{extent(subject)}.",
        alarm=alarm(notes),
        finding=[*_opening(subject, risk, hindcast, notes), *(() if risk else growth)],
        sections={name: blocks for name, part in body.items() if (blocks := list(part))},
    )


def _opening(
    subject: Posterior | Matrices, risk: Risk, hindcast: pd.DataFrame | None, notes: list[Note]
) -> list[Block]:
    fit = subject if isinstance(subject, Posterior) else None
    blocks = findings.finding(fit) if fit else []
    if failures(subject.notes):
        return blocks
    if fit and (chosen := subjects.selection(fit)):
        blocks.append(Text(f"These results are for {joined(chosen)} alone."))
    if fit and fit.life_cycle.reproduction:
        blocks.append(Text(findings.scope(fit)))
    if isinstance(risk, Viability):
        blocks += advice(risk, by_source=True)
    elif risk:
        blocks.append(risk.blocks[0])
    if risk and hindcast is not None:
        blocks.append(Text(decision.record(hindcast)))
    if warnings := sum(note.serious for note in notes):
        text = f"Read the {counted(warnings, 'warning')} below before you act on this."
        blocks.append(Text(text.replace("the 1 ", "the "), "alarm"))
    return blocks
