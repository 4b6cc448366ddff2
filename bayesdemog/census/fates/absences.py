"""What it means when an individual is not seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.tables.values import Integers


@dataclass
class Disappearances:
    """Every time that an individual was seen at one visit and not at the next.

    Attributes
    ----------
    unseen
        The visits in a row at which it had no record.
    chances
        The visits that its site has had since it was seen.
    returned
        Whether those unseen visits ended with a sighting.
    """

    unseen: Integers
    chances: Integers
    returned: Flags

    def usual_wait(self) -> int:
        """One more than the gap within which 95% of returners came back; 1 if none did."""
        gaps = self.unseen[self.returned]
        return int(np.quantile(gaps, 0.95, method="inverted_cdf")) + 1 if len(gaps) else 1

    def share_alive(self, waited: Integers) -> Array:
        """The chance of being alive after so many visits unseen, going by earlier disappearances.

        At each length of absence, the chance of coming back is judged from all that have had the
        time to, as in a Kaplan–Meier curve. NaN where none has been watched for longer.
        """
        size = max(self.unseen.max(initial=0), waited.max(initial=0)) + 1
        back = np.bincount(self.unseen[self.returned], minlength=size)
        watched = np.where(self.returned, self.unseen, np.maximum(self.chances - 1, 0))
        watched = np.bincount(watched, minlength=size)[::-1].cumsum()[::-1][:size]
        never = np.cumprod((1 - back / np.maximum(watched, 1))[::-1])[::-1]
        return np.where(watched > 0, 1 - never, np.nan)[waited]
