"""Sweeping seeded fault schedules for any that breaks the promise of feasibility."""
