import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("BAYESDEMOG_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real censuses and reference values, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the shared data are absent; set BAYESDEMOG_SHARED")
    return SHARED
