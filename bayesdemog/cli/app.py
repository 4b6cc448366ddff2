"""The commands' arguments and exit status. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from bayesdemog import __version__
from bayesdemog.core.errors import InputError, NoteWarning
from bayesdemog.core.writing import tolerate_any_console

BAD_INPUT = 2

app = App(
    name="bayesdemog",
    help="Matrix population models with honest uncertainty, from census rows to decisions.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
)

Model = Annotated[Path, Parameter(help="The TOML model file.")]
ModelOrFit = Annotated[Path, Parameter(help="The TOML model file, or a saved result.")]
CensusFile = Annotated[Path | None, Parameter(help="A census to read in place of the model's.")]
Folder = Annotated[Path | None, Parameter(help="A folder for the report, saved fit and tables.")]
Page = Annotated[Path | None, Parameter(help="The HTML file, or a folder for it.")]
Sheet = Annotated[list[str] | None, Parameter(help="The sheet to read; repeat it for several.")]
Kind = Literal["census", "captures", "histories", "recoveries", "counts", "life-table", "matrices"]
Json = Annotated[bool, Parameter(help="Print only JSON.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Overrides:
    """The flags that replace a model file's own values."""

    census: CensusFile = None
    seed: Annotated[int | None, Parameter(help="Replaces the model's seed; 1 by default.")] = None
    draws: Annotated[int | None, Parameter(help="Replaces the number of posterior draws.")] = None


NONE = Overrides()


@app.command(sort_key=1)
def init(
    census: Path,
    /,
    *,
    out: Path | None = None,
    kind: Kind | None = None,
    timing: Literal["pre-breeding", "post-breeding"] | None = None,
    answers: str | None = None,
    sheet: Sheet = None,
    force: bool = False,
) -> None:
    """Write a model file for your data, and ask what its values cannot settle.

    Parameters
    ----------
    census
        The data: CSV, TSV, xlsx, xls, ods, Parquet, rds, rda, or a file of MARK or E-SURGE.
    out
        The model file to write; by default the census's name with .toml, beside it.
    kind
        What the file holds.
    timing
        Whether offspring counted at one census arrive at the next (pre-breeding) or are
        already in the census (post-breeding).
    answers
        The answers in order, such as 1,2,,1, in place of typing them. A blank stays unknown.
    force
        Replace the model file if it exists.
    """
    from bayesdemog.cli.init.drafting import write_draft

    write_draft(census, out, answers, force=force, kind=kind, timing=timing, sheet=sheet)


@app.command(sort_key=2)
def check(file: Path, /, *, census: CensusFile = None, sheet: Sheet = None) -> None:
    """Account for every row of a census and list all faults, without fitting.

    Parameters
    ----------
    file
        A model file, or a census whose columns are to be guessed.
    """
    from bayesdemog.cli.checking import check_file

    check_file(file, census, sheet)


@app.command(sort_key=3)
def fit(
    model: Model, /, *, out: Folder = None, json: Json = False, flags: Overrides = NONE
) -> None:
    """Fit a model file, and print the growth rate with its interval."""
    from bayesdemog.cli.commands import run_fit

    run_fit(model, out, vars(flags), as_json=json, viability=False)


@app.command(sort_key=4)
def viability(
    model: Model, /, *, out: Folder = None, json: Json = False, flags: Overrides = NONE
) -> None:
    """Fit a model file, and rank its scenarios by the risk of quasi-extinction."""
    from bayesdemog.cli.commands import run_fit

    run_fit(model, out, vars(flags), as_json=json, viability=True)


@app.command(sort_key=5)
def hindcast(model: Model, /, *, json: Json = False, flags: Overrides = NONE) -> None:
    """Forecast from earlier years of the census, and compare with what then happened."""
    from bayesdemog.cli.commands import run_hindcast

    run_hindcast(model, vars(flags), as_json=json)


@app.command(sort_key=6)
def report(file: ModelOrFit, /, *, out: Page = None, flags: Overrides = NONE) -> None:
    """Write the HTML report of a model file or a saved result."""
    from bayesdemog.cli.commands import run_report

    run_report(file, out, vars(flags))


def _start_quickly() -> None:
    """Spare a process that runs one command the work that a long session would need."""
    gc.set_threshold(200_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 for bad input."""
    tolerate_any_console()
    if "xarray" not in sys.modules:
        _start_quickly()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoteWarning)  # the commands print these themselves
            app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except CycloptsError as error:
        problem = f"{error}\nSee bayesdemog --help."
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails
        return 1
    except InputError as error:
        problem = str(error)
    except MemoryError:
        problem = "The memory ran out. Use fewer draws, runs, stages or rows."
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    else:
        return 0
    print(f"Error: {problem}", file=sys.stderr)
    return BAD_INPUT
