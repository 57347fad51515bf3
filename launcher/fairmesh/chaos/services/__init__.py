"""Schedules with patches, played against a service and its launcher."""
