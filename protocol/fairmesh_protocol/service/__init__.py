"""A block in a service: its rows as they change, and the epochs that repair its values."""
