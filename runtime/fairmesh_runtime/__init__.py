"""Runs agents on Trio: links, the task of a block, the worker process and its spawner.

Internal to fairmesh. Nothing here imports scipy or the command-line libraries.
"""
