"""All that is settled before a process starts: where each agent runs, and what is to befall it."""
