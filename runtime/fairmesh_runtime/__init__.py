"""Runs agents on Trio: their transport, the agent loop, fault injection and worker processes.

Internal to fairmesh. Nothing here imports scipy or the command-line libraries.
"""
