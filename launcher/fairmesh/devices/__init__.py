"""Deployments with no launcher: a file for each device, and what the devices give back."""
