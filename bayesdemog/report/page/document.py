"""The report: one HTML file that needs nothing else."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from pathlib import Path

import pandas as pd

from bayesdemog.analysis.inputs import as_matrices
from bayesdemog.core.blocks import Block, Gallery, Text, alarm, quietly, render, unique
from bayesdemog.core.errors import InputError, Note, counted, failures
from bayesdemog.core.printing import joined
from bayesdemog.core.runtime import one_thread
from bayesdemog.core.writing import replacing
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import CountViability, Viability
from bayesdemog.pva.display import red_list_blocks
from bayesdemog.report import subjects
from bayesdemog.report.page import assumptions, decision, detection, findings, inputs, sections
from bayesdemog.report.page.methods import extent, methods
from bayesdemog.report.page.pictures import picture
from bayesdemog.report.plots.population import plot_growth_rate
from bayesdemog.simulation import predictive_check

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
    own = _of_fit(subject) if isinstance(subject, Posterior) else _of_matrices(subject)
    notes = unique([*own.notes, *(risk.notes if risk else ())])
    simulated = risk if isinstance(risk, Viability) else None
    # With a risk to show, the plot of growth would stand between the reader and the decision.
    growth = _growth_plot(subject)
    body: dict[str, Iterable[Block]] = {
        "Risk and actions": decision.risk_and_actions(risk) if risk else (),
        "The model against its data": sections.replay(subject)
        if isinstance(subject, Posterior)
        else (),
        "Forecasts of its own past": sections.past(hindcast) if hindcast is not None else (),
        "What was taken as exact": assumptions.taken_as_exact(subject, simulated),
        "Red List criteria": red_list_blocks(simulated.red_list, simulated.ranking)
        if simulated
        else (),
        "What matters most": chain(growth if risk else (), own.influences),
        "Warnings": sections.warnings(notes),
        **own.sections,
        "Repeating this": inputs.repetition(subject, simulated) if simulated else (),
        "Methods": methods(subject, risk),
    }
    if failures(subject.notes):
        body = {name: body[name] for name in ("Warnings", "Data", "Methods") if name in body}
    return render(
        "report.html",
        "bayesdemog.report",
        title=f"Population report from {own.source}" if title is None else str(title),
        subtitle=f"From {'' if title is None else f'{own.source}: '}{own.extent}.",
        alarm=alarm(notes),
        finding=[*_opening(subject, risk, hindcast, notes), *(() if risk else growth)],
        sections={heading: blocks for heading, part in body.items() if (blocks := list(part))},
    )


@dataclass
class _Account:
    """What a report says of the fit or the matrices behind it."""

    source: str
    extent: str
    notes: list[Note]
    influences: Iterable[Block]
    sections: dict[str, Iterable[Block]]


def _of_fit(fit: Posterior) -> _Account:
    groups, check = subjects.groups_of(fit), predictive_check(fit)
    details: dict[str, Iterable[Block]] = {
        "Data": sections.data(fit),
        "Models and weights": sections.models(fit, groups),
        "Detection and counts": detection.section(fit, check),
        "Differences": sections.differences(fit),
        "Matrices": sections.matrices(fit, groups),
        "Diagnostics": sections.diagnostics(fit, check),
    }
    source = "given rates" if fit.census is None else fit.census.source
    notes = [*fit.notes, *check.attrs["notes"]]
    return _Account(source, extent(fit), notes, sections.what_matters(groups), details)


def _of_matrices(matrices: Matrices) -> _Account:
    shape = "".join(f", {size:,} × {dim}" for dim, size in matrices.sizes.items())
    size = f"matrices of {counted(len(matrices.stages), 'stage')}{shape}"
    details = {"Matrices": inputs.given_matrices(matrices)}
    return _Account("given rates", size, matrices.notes, (), dict(details))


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
    if risk:
        blocks += decision.advice(risk)
    if risk and hindcast is not None:
        blocks.append(Text(decision.record(hindcast)))
    if warnings := sum(note.serious for note in notes):
        text = f"Read the {counted(warnings, 'warning')} below before you act on this."
        blocks.append(Text(text.replace("the 1 ", "the "), "alarm"))
    return blocks


def _growth_plot(subject: Posterior | Matrices) -> Iterator[Block]:
    caption = (
        "The growth rate is the number by which the population is multiplied from one census "
        "to the next. Above 1 it grows, and below 1 it declines."
    )
    if isinstance(subject, Posterior) and not failures(subject.notes):
        own = detection.opening_picture(subject)
        yield Gallery([own or picture(caption, plot_growth_rate, subject)])
