"""Stages, reproduction and known rates; from a census to tallies, and from rates to matrices."""

# ruff: noqa: F401

from bayesdemog.lifecycle.cycle import LifeCycle
from bayesdemog.lifecycle.external import Estimate, Trial
from bayesdemog.lifecycle.reproduction import Recruits, Reproduction
from bayesdemog.lifecycle.sizes import AgeClasses, SizeClasses
