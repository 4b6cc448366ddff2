"""How a fit looks in a notebook."""

from bayesdemog.core.blocks import Text, alarm, note_blocks, notebook_html, quietly
from bayesdemog.core.errors import failures
from bayesdemog.posterior.core import Posterior
from bayesdemog.report.headline import size_words
from bayesdemog.report.page import findings, tables


@quietly()
def html_of(fit: Posterior) -> str:
    if failures(fit.notes):
        return notebook_html([*alarm(fit.notes), *findings.finding(fit), *note_blocks(fit.notes)])
    blocks = [*findings.finding(fit), *tables.summary_blocks(fit)]
    if fit.variation is not None:
        blocks.append(tables.estimate_table("Standard deviations, link scale", fit.variation))
    if len(fit.candidates):
        leading = fit.candidates[fit.candidates["weight"] >= 0.05]
        blocks.append(tables.model_table("Leading candidates", leading, ["weight"]))
    return notebook_html([*blocks, *note_blocks(fit.notes), Text(size_words(fit), "aside")])
