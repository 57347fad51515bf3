"""Schedules played against serving devices, which have no launcher."""
