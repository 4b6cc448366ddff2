"""Stand-ins for a fit, for tests that choose its draws."""

from types import SimpleNamespace

from bayesdemog.posterior.core import Posterior


class FakeFit(Posterior):
    """A posterior with only the members that it is given."""

    options, typical, notes = SimpleNamespace(by=(), random=(), abundance=None), None, ()
    life_cycle = SimpleNamespace(
        crossing=None, autocorrelation=0, layout=SimpleNamespace(varying=[])
    )
    census = SimpleNamespace()
    season = None
    local = False

    def __init__(self, matrices, **members):
        vars(self).update(matrices=matrices, **members)
