"""Blocks that stay up: what the launcher tells them, their task, and the process that has them."""
