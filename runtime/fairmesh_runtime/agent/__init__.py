"""The loop that runs a block of agents, and what it uses: its links, journal and callbacks."""
