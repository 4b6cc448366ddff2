"""Saved fits and risks, in the present formats and in every earlier one."""
